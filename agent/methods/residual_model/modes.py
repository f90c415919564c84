"""Fits the residual model of every single and double fault to a window, and compares the fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.residual_model.prediction import FilterStep, responses

MOST_AT_ONCE = 2
HYSTERESIS = 0.02  # of the penalty: keeps the blame from switching between faults that look alike
RIDGE = 1e-9  # keeps the fit of two faults that look alike solvable


@dataclass(frozen=True)
class WindowEvidence:
    """seen = pulses . faults + white noise, once what an error in the starting state explains is discounted."""

    seen: Array  # (rows,)
    pulses: Array  # (rows, samples, suspects)


@dataclass(frozen=True)
class ModeFit:
    """A mode: faults of constant size from `onset` on. The one with no suspects is the false-alarm mode."""

    suspects: tuple[int, ...]
    sizes: Array  # (len(suspects),)
    errors: Array  # standard errors of the sizes
    onset: int  # place in the window
    course: Array  # (samples, all suspects): every fault's size through the window
    misfit: float  # sum of squares left over
    cost: float  # the misfit, and the penalty for what the mode assumes


def gather(window: Sequence[FilterStep], start_error: Array, start_spread: Array) -> WindowEvidence:
    """The state's error before the window has mean `start_error`, and covariance `start_spread` times its transpose."""
    from_start, pulses = responses(window)
    seen = np.concatenate([step.whitener @ step.innovation for step in window]) - from_start @ start_error
    seen += np.tensordot(pulses, np.array([step.allowed for step in window]))
    directions, strengths, _ = np.linalg.svd(from_start @ start_spread, full_matrices=False)
    discount = np.eye(len(seen)) - (directions * (1 - 1 / np.hypot(1, strengths))) @ directions.T
    return WindowEvidence(discount @ seen, np.tensordot(discount, pulses, 1))


def strongest_single(evidence: WindowEvidence) -> float:
    """The most that one fault, from any onset, takes off the sum of squares."""
    steps = _steps(evidence.pulses)
    return float(np.max(np.tensordot(evidence.seen, steps, 1) ** 2 / ((steps**2).sum(axis=0) + 1e-300)))


def fit_modes(evidence: WindowEvidence, course: Array, bounds: Array, penalty: float) -> list[ModeFit]:
    """min |seen - pulses . faults|^2 within `bounds` (2, suspects), for each mode at its best onset. Cheapest first.

    Each suspect costs `penalty`. Before the onset there is either no fault or, at a further penalty, a multiple of
    each fault's `course` as last fitted: so a fault can end, change its size or be joined by another.
    """
    seen, pulses = evidence.seen, evidence.pulses
    _, samples, count = pulses.shape
    known = np.flatnonzero(course.any(axis=0))
    earlier = (pulses * course)[:, :, known]
    columns = np.concatenate([_steps(pulses), np.cumsum(earlier, axis=1) - earlier], axis=2).transpose(1, 2, 0)
    gram = columns @ columns.transpose(0, 2, 1)  # by onset, as is `match`
    match = columns @ seen
    standing = course[-1] != 0
    fits: dict[tuple[int, ...], ModeFit] = {}
    for size in range(min(MOST_AT_ONCE, count) + 1):
        modes = np.array(list(combinations(range(count), size)), np.intp)
        for past in (known[:0], known) if len(known) else (known,):
            places = np.hstack([modes, np.tile(count + np.arange(len(past)), (len(modes), 1))])
            values, errors, gained = _solve(gram, match, places, bounds[:, modes])
            misfit = seen @ seen - gained
            # A fault is not dropped at the level that raised it, but the blame for it may still move.
            discount = min(size, standing.sum()) / 2 + HYSTERESIS * standing[modes].sum(axis=1)
            cost = misfit + penalty * (size - discount)
            if len(past):
                cost += penalty * (1 + (modes[:, :, None] != past).all(axis=1).sum(axis=1) / 4)
            for index, onset in enumerate(cost.argmin(axis=0)):
                mode = tuple(modes[index].tolist())
                best = (onset, index)
                if mode in fits and fits[mode].cost <= cost[best]:
                    continue
                sizes = values[best][:size]
                fitted = np.zeros((samples, count))
                fitted[:onset, past] = course[:onset, past] * values[best][size:]
                fitted[onset:, modes[index]] = sizes
                fits[mode] = ModeFit(mode, sizes, errors[best][:size], int(onset), fitted, misfit[best], cost[best])
    return sorted(fits.values(), key=lambda fit: fit.cost)


def _steps(pulses: Array) -> Array:
    return np.cumsum(pulses[:, ::-1], axis=1)[:, ::-1]


def _solve(gram: Array, match: Array, places: np.ndarray, bounds: Array) -> tuple[Array, Array, Array]:
    """Least squares on the columns at `places`, by onset and mode: values, standard errors and the squares removed."""
    gram = gram[:, places[:, :, None], places[:, None, :]]
    match = match[:, places]
    inverse = np.linalg.inv(gram + (RIDGE * gram + 1e-30) * np.eye(places.shape[1]))
    values = (inverse @ match[..., None])[..., 0]
    variances = np.abs(np.diagonal(inverse, axis1=2, axis2=3))
    for place in range(bounds.shape[2]):  # a size that is held at its bound leaves the others to make up for it
        excess = values[..., place] - np.clip(values[..., place], *bounds[:, :, place])
        values -= inverse[..., place] * (excess / variances[..., place])[..., None]
    values[..., : bounds.shape[2]] = np.clip(values[..., : bounds.shape[2]], *bounds)
    gained = (values * (2 * match - (gram @ values[..., None])[..., 0])).sum(axis=2)
    return values, np.sqrt(variances), gained
