"""How long a tag's value stands for the samples after it."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from agent.durations import format_duration
from agent.records.series import Array, Series, Stamps, distinct, usual_step

HOLD_STEPS = 20
_WORTH_A_NOTE = 0.05  # of the record's length


class Holding:
    """`stamps` are all the times in the record, and `step` is that of its grid, which is `regular` if its rows are."""

    def __init__(self, stamps: Stamps, series: Sequence[Series], step: int, *, regular: bool) -> None:
        self._stamps, self._step, self._regular = stamps, step, regular
        self._silence = max(HOLD_STEPS * (usual_step(stamps) or 0), 10 * step)
        if not regular:
            self._silence = max(self._silence, 2 * min(usual_step(one.stamps) or self._silence for one in series))

    def is_in_rows(self, one: Series) -> bool:
        """Whether a tag has a value for each regular row, so that none is held."""
        if not self._regular:
            return False
        if len(one.stamps) >= 0.9 * len(self._stamps):
            return True
        return _is_scanned(one.stamps) and (usual_step(one.stamps) or 0) < 1.5 * self._step

    def held(self, one: Series, grid: Stamps, max_gap_s: float | None) -> Array:
        expiry = self._expiry(one.stamps) if max_gap_s is None else one.stamps + round(max_gap_s * 1000)
        last = np.searchsorted(one.stamps, grid, side="right") - 1
        return np.where((last >= 0) & (grid <= expiry[last]), one.values[last], np.nan)

    def lapse_notes(self, series: Sequence[Series]) -> list[str]:
        """Nothing in a file tells a steady value that was not logged again from a logger that was off."""
        start, end = self._stamps[[0, -1]]
        least = _WORTH_A_NOTE * (end - start)
        names, most, longest = [], 0, 0
        stamps = None
        for one in series:
            if one.stamps is not stamps:  # the tags of a wide table share theirs
                stamps, lapsed = one.stamps, 0
                gaps = np.diff(stamps, append=end)
                long = gaps > 1.5 * self._step
                if gaps[long].sum() > least:
                    hold = self._step if self.is_in_rows(one) else self._expiry(stamps) - stamps
                    lapsed = np.maximum(gaps - hold, 0)[long].sum()
            if lapsed > least:
                names.append(one.name)
                most, longest = max(most, lapsed), max(longest, gaps.max())
        if not names:
            return []
        unit = next((unit for unit in (3_600_000, 60_000) if longest >= unit), 1000)
        gap = format_duration(math.ceil(longest / unit) * unit / 1000)
        return [
            f"{listed(names)}: nothing was logged for up to {most / (end - start):.0%} of the time, which has no data. "
            f"If values are logged only when they change, give `--max-gap {gap}` to hold them."
        ]

    @cached_property
    def _silences(self) -> Stamps:
        """The times after which no tag is logged for long, and the last time."""
        ends: Stamps = self._stamps[np.append(np.diff(self._stamps) > self._silence, True)]
        return ends

    def _expiry(self, stamps: Stamps) -> Stamps:
        """Until when each sample is held."""
        usual = usual_step(stamps) or 0
        if _is_scanned(stamps):
            return stamps + max(usual * 3 // 2, self._step - 1)  # a scanned tag that misses its scan is absent
        until: Stamps = self._silences[np.searchsorted(self._silences, stamps)] + self._silence
        if len(distinct(stamps)) <= 3:
            return until
        return np.minimum(until, stamps + HOLD_STEPS * max(usual, self._step))


def listed(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 5 else f"{len(names)} tags"


def _is_scanned(stamps: Stamps) -> bool:
    """Whether a tag is logged at a fixed rate, rather than when it changes."""
    steps = np.diff(distinct(stamps))
    usual = usual_step(stamps) or 0
    return bool(len(steps) >= 2 and np.mean(np.abs(steps - usual) <= usual / 4) >= 0.9)
