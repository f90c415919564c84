"""Says in plain words what a record could and could not support."""

import numpy as np

from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.reporting import geometry_of


def _span(seconds: float) -> str:
    unit, name = next(
        (unit for unit in ((86_400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * unit[0]),
        (1, "seconds"),
    )
    return f"{seconds / unit:,.0f} {name}"


def design_notes(design: KalmanDesign, model: SectionModel, training: Training, unseen_drifts: Array) -> list[str]:
    """`unseen_drifts` is by output, in deviations, and 0 for one that the record is long enough for."""
    tags = design.roles.tags
    notes = [
        f"{tags[tag]} {why}, so the record shows nothing of it."
        for tag, why in training.useless.items()
        if tag < len(tags)
    ]
    if (regimes := len(design.regimes.count)) > 1:
        notes.append(f"The record holds {regimes} operating regimes, and each has relations of its own.")
    if blind := [name for name, size in zip(design.suspects, design.detectable, strict=True) if np.isinf(size)]:
        notes.append(f"Nothing checks {', '.join(blind)}: no output depends on it in a way that the record shows.")
    outputs = [(tag, name) for tag, name in enumerate(design.roles.outputs) if tag not in training.useless]
    if alone := [name for tag, name in outputs if tag in geometry_of(design).alone and not unseen_drifts[tag]]:
        notes.append(
            f"No redundancy for {', '.join(alone)}: the other tags say little about it, so it is judged by its own "
            "past, and a real change in the process can look like a fault. Add a related tag if there is one."
        )
    notes += [
        f"The record is too short for {name}, which wanders slowly. A slow drift goes unseen below "
        f"{float(f'{unseen_drifts[tag] * design.scale[tag]:.2g}'):g}. A longer record would lower that."
        for tag, name in outputs
        if unseen_drifts[tag]
    ]
    return [*notes, _promise(int(training.trusted.sum()) * model.period_s, model.false_alarm_interval_s)]


def _promise(record_s: float, interval_s: float) -> str:
    """No alarm in a time T bounds the rate below 3 / T with 95% confidence."""
    aim = f"The limits aim at one false alarm in {_span(interval_s)}."
    if record_s / 3 >= interval_s:
        return f"{aim} The record, {_span(record_s)} of good samples, is long enough to support that."
    return (
        f"{aim} The record, {_span(record_s)} of good samples, can support only one in {_span(record_s / 3)}; "
        f"the rest is extrapolated. Supporting all of it would take {_span(3 * interval_s)} of normal running."
    )
