"""The smallest bias that a method finds on each tag, by trial, for a method that cannot work it out."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import Array, Diagnoser, Sample, State
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS

_LEAD = 150  # samples before the bias, at most
_LASTS = 30  # samples with the bias
_SIZES = 2.0 ** np.arange(-8, 2.1, 0.5)  # of the tag's span


def with_detectable(model: SectionModel, method: str, values: Array) -> SectionModel:
    """`values` are those that `model` was calibrated on. The trials use the latest of their fullest stretches."""
    whole = np.convolve(np.isfinite(values).all(axis=1), np.ones(min(_LEAD + _LASTS, len(values))), "valid")
    if method in model.detectable or model.tag_statistics is None:
        return model
    start = len(whole) - 1 - int(whole[::-1].argmax())
    lead, later = np.split(values[start : start + _LEAD + _LASTS], [-_LASTS])
    diagnoser = METHODS[method].diagnoser([model.designs[method]])
    judging, _ = [_step(diagnoser, row) for row in lead][-1]
    if not judging:
        return model
    saved = diagnoser.save(0)
    sizes = []

    def found(bias: Array) -> bool:
        diagnoser.restore(0, saved)
        return any(_step(diagnoser, row + bias)[1] for row in later)

    if found(0 * later[0]):
        return model
    for unit in np.diag(np.where(model.spans > 0, model.spans, model.tag_statistics.scale)):
        low, high = 0, len(_SIZES)
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if found(_SIZES[middle] * unit) else (middle + 1, high)
        sizes.append(_SIZES[low] * unit.max() if low < len(_SIZES) else np.inf)
    return replace(model, detectable={**model.detectable, method: np.array(sizes)})


def _step(diagnoser: Diagnoser, values: Array) -> tuple[bool, bool]:
    """Whether the diagnoser is judging, and whether a test trips."""
    no = np.zeros((1, len(values)), bool)
    verdicts = diagnoser.step(Sample(values[None], no, no[:, 0]))
    return verdicts.state[0] in (State.OK, State.FAULT), bool(verdicts.score[0] > 1 or verdicts.diagnoses)
