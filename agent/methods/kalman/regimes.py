"""Which regime a sample belongs to, judged by the inputs and how much each has lately moved.

No output has a say, and any one input may be wrong. So a fault cannot select the regime that would excuse it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agent.compiled import helper
from agent.diagnosis.interface import Array
from agent.methods.kalman.constants import INPUT_SMOOTHING, MOVEMENT_DECAY, STILL, WRONG_INPUT_COST


@dataclass(frozen=True, eq=False)
class Regimes:
    """A mixture of Gaussians with diagonal covariances, over each input and the logarithm of its movement."""

    centre: Array  # (regimes, 2, inputs)
    spread: Array  # (regimes, 2, inputs)
    share: Array  # (regimes,): of the training samples
    mean: Array  # (regimes, suspects): the standardised readings
    low: Array  # (regimes, suspects): the range that the regime's filters were fitted on
    high: Array


def follow_movement(inputs: Array, smoothed: Array, movement: Array, most: Array) -> tuple[Array, Array]:
    """Down the first axis of `inputs`: their running mean, and a fading peak of their squared distance from it."""
    means, movements = np.empty_like(inputs), np.empty_like(inputs)
    for time, row in enumerate(inputs):
        departure = row - smoothed
        means[time] = smoothed = smoothed + INPUT_SMOOTHING * departure
        movements[time] = movement = np.maximum(np.minimum(departure**2, most), MOVEMENT_DECAY * movement + 1e-30)
    return means, movements


def features(inputs: Array, movement: Array) -> Array:
    """(..., inputs) twice, to (..., 2, inputs)."""
    return np.stack([inputs, np.log(movement + STILL) / 2], axis=-2)


def likeliest(centre: Array, spread: Array, share: Array, seen: Array) -> NDArray[np.intp]:
    """The regime of each of the features `seen`, (..., 2, inputs). The other arrays are as in `Regimes`."""
    distances = (((seen[..., None, :, :] - centre) / spread) ** 2).sum(axis=-2)
    farthest = distances.max(axis=-1, initial=0)
    forgiven = farthest - WRONG_INPUT_COST * np.log1p(farthest / WRONG_INPUT_COST)
    cost = distances.sum(axis=-1) - forgiven + 2 * (np.log(spread).sum(axis=(-2, -1)) - np.log(share))
    return np.asarray(cost.argmin(axis=-1))


class RegimeTables(NamedTuple):
    """Of many sections, for the cycle."""

    centre: Array  # (sections, regimes, 2, inputs)
    spread: Array
    cost: Array  # (sections, regimes): what does not depend on the sample
    most_movement: Array  # (sections, inputs)


@helper
def follow_regime(tables: RegimeTables, row: int, inputs: Array, smoothed: Array, movement: Array, seen: Array) -> int:
    """`follow_movement` and `likeliest` for one sample. `seen` is scratch space, a number per input."""
    for tag in range(len(inputs)):
        departure = inputs[tag] - smoothed[tag]
        smoothed[tag] += INPUT_SMOOTHING * departure
        movement[tag] = max(min(departure**2, tables.most_movement[row, tag]), MOVEMENT_DECAY * movement[tag] + 1e-30)
    if tables.cost.shape[1] == 1:
        return 0
    for tag in range(len(inputs)):
        seen[tag] = np.log(movement[tag] + STILL) / 2
    best, least = 0, np.inf
    for regime in range(tables.cost.shape[1]):
        centre, spread = tables.centre[row, regime], tables.spread[row, regime]
        total = farthest = 0.0
        for tag in range(len(inputs)):
            by_level = (inputs[tag] - centre[0, tag]) / spread[0, tag]
            by_movement = (seen[tag] - centre[1, tag]) / spread[1, tag]
            distance = by_level**2 + by_movement**2
            total += distance
            farthest = max(farthest, distance)
        cost = total - farthest + tables.cost[row, regime]
        if cost < least and (cost := cost + WRONG_INPUT_COST * np.log1p(farthest / WRONG_INPUT_COST)) < least:
            best, least = regime, cost
    return best
