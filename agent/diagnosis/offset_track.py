"""How each tag's error depends on time and on its reading: error = a + trend t + gain reading, by weighted regression.

Model error changes with the season and the operating point, and no number of samples averages it out. So each slope
is given the standard error that it would have from two independent readings, one at each end.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array, Mask, TagHealth
from agent.diagnosis.offset_course import OffsetCourse

MEMORY_S = 180 * 86_400.0
LEAST_TREND_S = 12 * 3600.0  # over less time, a slope is the plant's last few moves and no drift
_INDEPENDENT = 2.0
_USELESS_GAIN = 0.25  # a standard error beyond which the reading has moved too little to tell


@dataclass(frozen=True, eq=False)
class Slopes:
    """Arrays are (tags,), and NaN where unknown."""

    trend: Array  # in the tag's unit, per second
    trend_error: Array
    gain: Array  # reading / truth - 1
    gain_error: Array


class OffsetTrack:
    """Exponentially weighted means and covariances of (time, reading, error), for each tag of one section.

    It also keeps their course, from which a tag's can be begun again at an earlier time.
    """

    def __init__(self, tags: int) -> None:
        self._at = -np.inf
        self._weight = np.zeros(tags)
        self._mean = np.zeros((tags, 3))
        self._spread = np.zeros((tags, 3, 3))
        self._course = OffsetCourse(tags)

    def add(self, time_s: float, health: TagHealth) -> None:
        known = np.isfinite(health.recent + health.recent_error + health.level)
        weight = np.where(known, 1 / np.where(known, health.recent_error, 1) ** 2, 0)
        self._weight = self._weight * np.exp(-abs(time_s - self._at) / MEMORY_S) + weight
        self._at = time_s
        share = (weight / np.maximum(self._weight, 1e-300))[:, None]
        point = np.column_stack([np.full(len(known), time_s), health.level - health.recent, health.recent])
        step = np.where(known[:, None], point - self._mean, 0)
        self._mean = self._mean + share * step
        self._spread = (1 - share[..., None]) * (self._spread + share[..., None] * step[:, :, None] * step[:, None])
        self._course.add(time_s, weight, health.level - health.recent, health.recent)

    def restart(self, tag: int, since: float) -> None:
        """The tag's slopes go by the time `since` then alone."""
        weights, points = self._course.between(tag, since, np.inf)
        weights = weights * np.exp(-abs(self._at - points[:, 0]) / MEMORY_S)
        self._weight[tag] = weights.sum()
        self._mean[tag], self._spread[tag] = _moments(weights, points)

    def drift(self, tag: int, since: float, until: float, error: float) -> tuple[float, float]:
        """The trend in that time, and its standard error. `error` is that of the tag's offset, or NaN."""
        weights, points = self._course.between(tag, since, until)
        (time, _, by_time), _, (_, _, spread) = _moments(weights, points)[1]
        if len(weights) < 3 or not _long_enough(time):
            return np.nan, np.nan
        misfit = max(spread - by_time**2 / time, 0)
        return float(by_time / time), float(np.sqrt(np.fmax(error**2, misfit) / _INDEPENDENT / time))

    def redate(self, by_s: float) -> None:
        """The clock has been set, and no time has passed."""
        self._at += by_s
        self._mean[:, 0] += by_s
        self._course.redate(by_s)

    def slopes(self, error: Array) -> Slopes:
        """`error` is the standard error of each tag's offset."""
        time, both, by_time = self._spread[:, 0].T
        _, level, by_level = self._spread[:, 1].T
        with np.errstate(divide="ignore", invalid="ignore"):
            # A prior on the gain keeps the trend defined while the reading does not move.
            level = level + error**2 / _INDEPENDENT
            determinant = time * level - both**2
            trend = (level * by_time - both * by_level) / determinant
            gain = (time * by_level - both * by_time) / determinant
            misfit = self._spread[:, 2, 2] - trend * by_time - gain * by_level
            variance = np.maximum(error**2, misfit) / _INDEPENDENT
            trend_error = np.sqrt(variance * level / determinant)
            gain_error = np.sqrt(variance * time / determinant)
            # Under control, a new bias moves the truth and not the reading, which would pass for a gain of -100%.
            reading_spread = level + 2 * by_level + self._spread[:, 2, 2] - (both + by_time) ** 2 / time
            moved = (gain_error < _USELESS_GAIN) & (variance < _USELESS_GAIN**2 * reading_spread)
        timed = np.isfinite(trend_error) & _long_enough(time)
        pairs = (timed, trend), (timed, trend_error), (moved, gain), (moved, gain_error)
        return Slopes(*(np.where(known, values, np.nan) for known, values in pairs))

    def save(self) -> dict[str, Any]:
        sums = [each.tolist() for each in (self._weight, self._mean, self._spread)]
        return {"at": self._at, "sums": sums, "course": self._course.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._at = saved["at"]
        self._weight, self._mean, self._spread = map(np.array, saved["sums"])
        self._course.restore(saved.get("course", {"spans": [], "means": []}))


def _long_enough(time_variance: Array) -> Mask:
    """Looks that are spread evenly over a span have a variance of span^2 / 12."""
    return 12 * time_variance >= LEAST_TREND_S**2


def _moments(weights: Array, points: Array) -> tuple[Array, Array]:
    """The mean and the covariance, which are zero for no points."""
    shares = weights / max(weights.sum(), 1e-300)
    apart = points - (mean := shares @ points)
    return mean, (apart.T * shares) @ apart
