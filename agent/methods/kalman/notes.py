"""Says in plain words what a record could and could not support."""

import numpy as np

from agent.diagnosis.fitting.regression import correlation_time
from agent.diagnosis.fitting.training import Training
from agent.methods.kalman.allowances import sensitivity, tables_for
from agent.methods.kalman.check import isolability
from agent.methods.kalman.design import LOW_GAIN, LOW_VIEWS, KalmanDesign
from agent.methods.kalman.weighting import Residuals

_ENOUGH_SWINGS = 20
_REDUNDANT = 0.5  # of a tag's variance that the other tags explain


def _span(seconds: float) -> str:
    unit, name = next(
        (unit for unit in ((86_400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * unit[0]),
        (1, "seconds"),
    )
    return f"{seconds / unit:,.0f} {name}"


def design_notes(
    design: KalmanDesign, training: Training, fitted: Residuals, period_s: float, interval_s: float
) -> list[str]:
    roles, found = design.roles, isolability(design)
    notes = [
        f"{roles.tags[tag]} {why}, so the record shows nothing of it."
        for tag, why in training.useless.items()
        if tag < len(roles.tags)
    ]
    if (regimes := len(design.bank.filters)) > 1:
        notes.append(f"The record holds {regimes} operating regimes, and each has filters of its own.")
    blind = [name for name, size in zip(found.suspects, found.detectable, strict=True) if np.isinf(size)]
    if blind:
        notes.append(f"Nothing checks {', '.join(blind)}: no output depends on it in a way that the record shows.")

    residuals = fitted.values[:, LOW_GAIN]
    outputs = [(tag, name) for tag, name in enumerate(roles.outputs) if tag not in training.useless]
    if alone := [name for tag, name in outputs if (residuals[:, tag] ** 2).mean() > 1 - _REDUNDANT]:
        notes.append(
            f"No redundancy for {', '.join(alone)}: the other tags say little about it, so it is judged by its own "
            "past, and a real change in the process can look like a fault. Add a related tag if there is one."
        )
    swings = len(residuals) / correlation_time(residuals)
    reach = sensitivity(design, tables_for(design))[LOW_VIEWS]
    for tag, name in outputs:
        if swings[tag] < _ENOUGH_SWINGS:
            size = design.tags.scale[tag] / max(reach[:, tag].max(), 1e-9)
            notes.append(
                f"The record is too short for {name}, whose error wanders slowly (about {swings[tag]:.0f} independent "
                f"values). A slow drift goes unseen below {float(f'{size:.2g}'):g}. A longer record would lower that."
            )
    return [*notes, _promise(len(residuals) * period_s, interval_s)]


def _promise(record_s: float, interval_s: float) -> str:
    """No alarm in a time T bounds the rate below 3 / T with 95% confidence."""
    aim = f"The limits aim at one false alarm in {_span(interval_s)}."
    if record_s / 3 >= interval_s:
        return f"{aim} The record, {_span(record_s)} of good samples, is long enough to support that."
    return (
        f"{aim} The record, {_span(record_s)} of good samples, can support only one in {_span(record_s / 3)}; "
        f"the rest is extrapolated. Supporting all of it would take {_span(3 * interval_s)} of normal running."
    )
