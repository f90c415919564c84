"""A Luenberger and sliding-mode observer, whose corrections detect and isolate faults."""

from agent.diagnosis.method import Method
from agent.methods.sliding_mode.settings import SETTINGS

METHOD = Method(
    __name__,
    suspects=lambda model: model.tags_and_parameters,
    settings=(SETTINGS,),
    earlier={1: f"{__name__}.upgrade:SlidingModeVersion1"},
    slow=True,
)
