"""Extended Kalman filters that estimate faults as extra states (Chang and Hwang, 1998)."""

from agent.diagnosis.method import Method
from agent.diagnosis.model import SectionModel, Setting

VARIANTS = ("suboptimal", "parallel", "full")


def _check_variant(variant: str, model: SectionModel) -> None:
    if variant not in VARIANTS:
        raise ValueError(f"ekf_variant must be one of {', '.join(VARIANTS)}, not {variant!r:.40}.")


VARIANT = Setting("ekf_variant", str, VARIANTS[0], _check_variant)
METHOD = Method(__name__, suspects=lambda model: model.tags_and_parameters, settings=(VARIANT,), slow=True)
