"""Follows a standing fault: its size, whether it is an offset or a gain error, and whether it is still there."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Kind
from agent.methods.kalman.constants import (
    GAIN_AFTER,
    GAIN_FITS_BETTER,
    GAIN_MEMORY,
    LIMIT_SIGMAS,
    SIGNATURE_ERROR,
    SIGNIFICANT,
    SIZE_WANDER,
    TRACK_EVERY,
)
from agent.methods.kalman.design import LOW_1, LOW_4, LOW_16, LOW_64, LOW_GAIN, gain_bounds, levels
from agent.methods.kalman.lifecycle import TrackedFault
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.statistics import Whitened


@dataclass(frozen=True, eq=False)
class Estimates:
    """A fault's whole size by each view, as an offset and as a gain error. Arrays are (views, 2)."""

    sizes: Array
    variances: Array
    expected: Array  # what they would be, were the fault just as it is held to be


def estimate(memory: SectionMemory, tables: Whitened, fault: TrackedFault) -> Estimates:
    """`tables` must not allow for this fault."""
    both = np.kron(np.eye(2), fault.direction).T
    signatures = tables.signatures @ both
    along = Whitened(tables.whitening, signatures, (signatures**2).sum(axis=-2))
    effect = memory.lasting_effect(*fault.corrections())
    whole, expected = memory.evidence(along, memory.sums + effect), memory.evidence(along, effect)
    limits = memory.design.views.limits[:, 1:] @ both**2
    misfit = 1 + (whole.energy - whole.explained.max(axis=1)) / whole.freedom
    return Estimates(whole.sizes, (limits / LIMIT_SIGMAS) ** 2 * misfit[:, None] / whole.information, expected.sizes)


def contradicted(found: Estimates) -> bool:
    """Whether some view finds no error, where it would see one of either kind. A night sees no gain error."""
    llr = found.expected * (found.expected - 2 * found.sizes) / (2 * found.variances)
    gone = (llr > SIGNIFICANT) & (found.sizes * found.expected < found.expected**2 / 3)
    return bool(gone[LOW_4:].all(axis=1).any())


def resized(fault: TrackedFault, found: Estimates) -> tuple[float, float]:
    """Its size and variance after one step of a Kalman filter, in which the size wanders by a share of itself."""
    kind = int(fault.kind == Kind.GAIN)
    at = LOW_64 if 4 * found.variances[LOW_64, kind] < found.variances[LOW_16, kind] else LOW_16, kind
    at = (LOW_4, kind) if found.variances[LOW_4, kind] < (SIGNATURE_ERROR * fault.size) ** 2 else at
    variance = min(fault.variance + (SIZE_WANDER * fault.size) ** 2, fault.size**2)
    gain = variance / (variance + found.variances[at])
    return float(fault.size + gain * (found.sizes[at] - fault.size)), float((1 - gain) * variance)


def likeliest_kind(memory: SectionMemory, tables: Whitened, fault: TrackedFault, age: int) -> tuple[Kind, float]:
    """Regresses each sample's error on 1, and on the true value. Gives the kind that fits, and its size.

    Either may creep, lest a drift that comes with a season pass for a gain error.
    """
    recent, tag, latest = memory.recent(), fault.suspect, np.s_[:TRACK_EVERY]
    regime, monitor, tags = recent.regime[latest], memory.monitor, memory.design.tags
    signatures, information = tables.signatures[LOW_1, regime, :, tag], tables.lengths[LOW_1, regime, tag] + 1e-12
    whitened = (tables.whitening[LOW_1, regime] @ recent.residuals[latest, LOW_GAIN, :, None])[..., 0]
    raw = (recent.readings[latest] + monitor.offset[memory.row]) / (1 - monitor.gain[memory.row])
    errors = (raw - recent.readings[latest])[:, tag] + (signatures * whitened).sum(axis=1) / information
    now, level = np.array([1, age / GAIN_MEMORY]), levels(tags, raw - errors[:, None])[:, tag]
    rows = np.column_stack([np.outer(np.ones(len(level)), now), np.outer(level, now), errors])
    weights = information * recent.weights[latest, LOW_GAIN]
    fault.moments = moments = fault.moments * (1 - TRACK_EVERY / GAIN_MEMORY) + rows.T * weights @ rows

    def fitted(terms: slice) -> tuple[float, float]:
        gram = moments[terms, terms]
        slopes = np.linalg.solve(gram + np.diag([1e-12, 1e-12 + 0.01 * gram[0, 0]]), moments[terms, -1])
        return float(slopes @ now), float(moments[-1, -1] - slopes @ moments[terms, -1])

    (offset, as_offset), (gain, as_gain) = fitted(slice(0, 2)), fitted(slice(2, 4))
    better = GAIN_FITS_BETTER[age > GAIN_AFTER]
    # A fault's size is a share of the reading, and the regression gives a share of the truth.
    of_reading = gain / max(1 + gain / float(np.hypot(1, tags.centre[tag] / tags.scale[tag])), 0.1)
    low, high = gain_bounds(tags)[:, tag]
    if not low < of_reading < high:
        return (Kind.BIAS, offset) if fault.kind == Kind.GAIN else (fault.kind, fault.size)
    if fault.kind == Kind.GAIN:
        return (Kind.BIAS, offset) if as_offset < better * as_gain else (Kind.GAIN, of_reading)
    return (Kind.GAIN, of_reading) if as_gain < better * as_offset else (fault.kind, fault.size)
