"""What a user may give the Wiener method: step responses, by fault and then by tag, and the paper's constants."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from agent.diagnosis.declared import StepResponse, is_name
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel, Setting
from agent.errors import suggest

MAX_RESPONSE_SAMPLES = 1024


def _check(responses: dict[str, dict[str, Array]], model: SectionModel) -> None:
    for name, changes in responses.items():
        if not is_name(name):
            raise ValueError(f"step_responses: {name!r} cannot name a fault. Use printable text without '|'.")
        for tag, change in changes.items():
            if tag not in model.roles.tags:
                raise ValueError(f"step_responses.{name}: {tag!r} is not a tag. {suggest(tag, model.roles.tags)}")
            if change.ndim != 1 or not 0 < len(change) <= MAX_RESPONSE_SAMPLES or not (abs(change) < 1e16).all():
                raise ValueError(f"step_responses.{name}.{tag} must list 1 to {MAX_RESPONSE_SAMPLES} numbers.")


RESPONSES = Setting("step_responses", dict[str, dict[str, Array]], {}, _check)


@dataclass(frozen=True)
class FaultPrior:
    """f(t) = a_f f(t - 1) + f0 noise, equation 9. The paper's column has f0 0.015 and a_f 0.985."""

    f0: dict[str, float] = field(default_factory=dict)  # by suspect, in its unit; see `balanced_prior` for the rest
    a_f: float = 0.995


def _check_prior(prior: FaultPrior, model: SectionModel) -> None:
    if not (0 < prior.a_f < 1 and all(1e-100 < each < 1e100 for each in prior.f0.values())):
        raise ValueError("wiener: a_f must lie between 0 and 1, and each f0 must be positive.")


PRIOR = Setting("wiener", FaultPrior, FaultPrior(), _check_prior)


def suspects_of(model: SectionModel) -> tuple[str, ...]:
    """The model's suspects, then the faults known only by a step response."""
    return tuple(dict.fromkeys((*model.suspects, *RESPONSES.of(model))))


def with_responses(model: SectionModel, responses: Sequence[StepResponse]) -> SectionModel:
    """Adds those that move a tag of the model, at its period."""
    added = {}
    for each in responses:
        count = min(math.ceil(min(each.seconds[-1] / model.period_s, 1e9)) + 1, MAX_RESPONSE_SAMPLES)
        times = np.arange(count) * model.period_s
        moved = [tag for tag in model.roles.tags if tag in each.changes and each.changes[tag].any()]
        if moved:
            added[each.name] = {tag: np.interp(times, each.seconds, each.changes[tag]) for tag in moved}
    return RESPONSES.set(model, RESPONSES.of(model) | added)
