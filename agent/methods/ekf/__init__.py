"""Extended Kalman filters that estimate faults as extra states, after Chang and Hwang (1998).

Each tag has a filter for its bias. The variant chooses the filters for the fault parameters:

    full        one for all, correcting every state
    parallel    one each, correcting every state, so one fault is named at a time
    suboptimal  one for all and one each; each corrects only part of the states, and integrates the rest

The paper corrects the states on the shortest path from each fault to a measurement of its own, once Algorithm B has
torn the measured states. We add the blocks of Algorithm A that do not settle by themselves, such as a level.
"""

from agent.diagnosis.method import Method
from agent.diagnosis.model import SectionModel, Setting

VARIANTS = ("full", "parallel", "suboptimal")


def _check_variant(variant: str, model: SectionModel) -> None:
    if variant not in VARIANTS:
        raise ValueError(f"ekf_variant must be one of {', '.join(VARIANTS)}, not {variant!r:.40}.")


VARIANT = Setting("ekf_variant", str, VARIANTS[0], _check_variant)
METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, settings=(VARIANT,), slow=True)
