"""Which faults are injected, how large, and where in the record."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array
from plants.faults import Fault

KINDS = ("bias", "drift", "spike", "noise", "frozen", "broken")
UNSIZED = ("frozen", "broken")
FAULT_SAMPLES = 100
MIN_SAMPLES = 2 * FAULT_SAMPLES
_LEAD_SAMPLES = 200  # of sound running before each fault, for the method to start up in
_DRIFT_REACHES = 2  # times the size, at its last sample
_NOISE_MULTIPLE = 8
_GOOD_SHARE = 0.9


@dataclass(frozen=True)
class Trial:
    tag: str
    kind: str
    size: float  # signed
    onset: int  # a sample of the record

    def fault(self, period_s: float) -> Fault:
        """Its times count from the onset."""
        match self.kind:
            case "bias":
                return Fault(self.tag, "step", 0, self.size)
            case "drift":
                return Fault(self.tag, "ramp", 0, _DRIFT_REACHES * self.size * 3600 / ((FAULT_SAMPLES - 1) * period_s))
            case "spike":
                return Fault(self.tag, "spike", 0, self.size)
            case "noise":
                return Fault(self.tag, "noise", 0, abs(self.size))
            case _:
                return Fault(self.tag, "frozen" if self.kind == "frozen" else "broken", 0)

    def true_size(self, age: int) -> float | None:
        """What a diagnosis's size should be, `age` samples after the onset."""
        drifted = _DRIFT_REACHES * self.size * age / (FAULT_SAMPLES - 1)
        return {"bias": self.size, "drift": drifted, "noise": abs(self.size)}.get(self.kind)


def lead_samples(samples: int) -> int:
    return min(_LEAD_SAMPLES, samples // 2)


def default_size(readings: Array) -> float:
    """max(the tag's standard deviation, 8 times its noise), to two digits; 0 for a constant.

    It comes from the record alone, so that every method meets the same faults.
    """
    good = readings[np.isfinite(readings)]
    if len(good) < 2 or good.min() == good.max():
        return 0.0
    # For white noise of deviation s, the median |difference| is 0.954 s.
    noise = np.median(np.abs(np.diff(good))) / 0.954
    return float(f"{max(good.std(), _NOISE_MULTIPLE * noise):.2g}")


def onsets(columns: Mapping[str, Array], count: int) -> list[int]:
    """Up to `count` samples, spread evenly over those around which every tag is mostly good."""
    good = np.isfinite(np.column_stack(list(columns.values())))
    lead = lead_samples(len(good))
    span = lead + FAULT_SAMPLES
    usable = good[lead : len(good) - FAULT_SAMPLES + 1].all(axis=1)
    for column in good.T:
        so_far = np.r_[0, column.cumsum()]
        usable &= so_far[span:] - so_far[:-span] >= _GOOD_SHARE * span
    places = np.flatnonzero(usable) + lead
    count = min(count, len(places))
    return [int(places[(2 * i + 1) * len(places) // (2 * count)]) for i in range(count)]
