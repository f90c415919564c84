from dataclasses import dataclass

from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.per_section import PerSectionDesign


@dataclass(frozen=True)
class ToyDesign(PerSectionDesign):
    roles: Roles
    centre: Array  # (outputs,)
    reach: Array  # (outputs,)


DESIGN = ToyDesign
