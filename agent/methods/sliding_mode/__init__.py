"""A Luenberger and sliding-mode observer, whose corrections detect and isolate faults.

The source, whose sections and equations are cited here, is chapter 5 of a dissertation on model-based fault isolation
in nonlinear systems. We depart from it in these ways:

- The combined index detects as well as isolates, so a fault that a loop hides is found without set points.
- The index is taken of averaged corrections, and allows for parameter errors within their bounds.
- Contributions are along fault directions instead of single states, which gives a name and a size.
- The switching term stops at the sliding surface instead of chattering.
"""

from agent.diagnosis.method import Method
from agent.methods.sliding_mode.settings import SETTINGS

METHOD = Method(
    __name__,
    suspects=lambda model: model.tags_and_parameters,
    settings=(SETTINGS,),
    earlier={1: f"{__name__}.upgrade:SlidingModeVersion1"},
    slow=True,
)
