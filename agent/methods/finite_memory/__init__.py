"""The finite-memory observer of Ragot, Kratz and Maquin."""

from agent.diagnosis.method import Method
from agent.methods.finite_memory.settings import SETTINGS

METHOD = Method(
    __name__,
    estimates=lambda model: (*model.roles.tags, *SETTINGS.of(model).unmeasured),
    settings=(SETTINGS,),
    slow=True,
)
