"""One tag's samples, as its files have them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.codes import CUSTOMARY, TIMES_LARGEST, is_customary

Array = NDArray[np.float64]
Stamps = NDArray[np.int64]  # milliseconds since 1970, UTC

_WILD = 1e6  # times the usual size
_STRAYS = 3  # values, at most, that may be codes which are not listed


@dataclass(frozen=True)
class Series:
    """One tag's values, on its own times."""

    name: str
    unit: str
    stamps: Stamps  # ascending, and may repeat
    values: Array  # NaN is bad
    heading: str = ""  # as in the file, where its name was found elsewhere

    def codes(self) -> NDArray[np.bool_]:
        """Which values are a logger's marks for over-range or no reading, and not measurements.

        This is for a record that has no model yet. With one, screening judges each reading as it comes.
        """
        sizes = np.abs(self.values)
        if not (sizes >= min(CUSTOMARY)).any():
            return np.zeros(len(sizes), dtype=np.bool_)
        usual = sizes[(sizes > 0) & (sizes < 1e25)]
        usual_size = float(np.quantile(usual, 0.9, method="lower")) if len(usual) else 1.0
        wild = sizes > _WILD * max(1.0, usual_size)
        if (customary := is_customary(sizes)).any() and len(others := np.unique(sizes[~(customary | wild)])) > 5:
            others = others[~np.isnan(others)]
            wild |= customary & (sizes > TIMES_LARGEST * others[-1 - min(_STRAYS, len(others) // 20)])
        return wild


def distinct(stamps: Stamps) -> Stamps:
    """Ascending `stamps` without their repeats."""
    return stamps[np.append(True, np.diff(stamps) > 0)] if len(stamps) else stamps


def usual_step(stamps: Stamps) -> int | None:
    """The median step in milliseconds. Where stamps jitter, it is rounded to two figures."""
    steps = np.diff(distinct(stamps))
    if not len(steps):
        return None
    median = int(np.quantile(steps, 0.5, method="lower"))
    close = steps[np.abs(steps - median) <= median / 4]
    if np.mean(close == median) >= 0.9:
        return median
    near = close.mean()
    for unit in (3_600_000, 60_000):
        if near >= 0.99 * unit and abs(near - (whole := round(near / unit) * unit)) < near / 100:
            return int(whole)
    return int(float(f"{near:.2g}"))
