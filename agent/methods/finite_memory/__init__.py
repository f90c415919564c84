"""The finite-memory observer of Ragot, Kratz and Maquin. Equation numbers are their paper's.

States and inputs are estimated together over a sliding window, so a reading has no effect once it has left the window.
"""

from agent.diagnosis.method import Method
from agent.methods.finite_memory.settings import SETTINGS

METHOD = Method(
    __name__,
    estimates=lambda model: (*model.roles.tags, *SETTINGS.of(model).unmeasured),
    estimates_late=lambda design: design.settings.lateness,
    settings=(SETTINGS,),
    slow=True,
)
