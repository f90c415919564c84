"""Faults of instruments and valves, and the injection of the former into a stream of readings."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, cast, get_args

import numpy as np
from numpy.typing import NDArray

from plants.linear import Array

FaultKind = Literal["lag", "step", "spike", "ramp", "noise", "frozen", "broken", "stuck", "stop", "passing", "stiction"]
KINDS: tuple[str, ...] = get_args(FaultKind)
VALVE_KINDS = KINDS[KINDS.index("stuck") :]

FAULT_SYNTAX = "TAG:KIND[:SIZE]@START[..END], such as FX124:step:0.03@10m..40m or TX110:frozen@1h"

_SECONDS = {"": 1.0, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_TIME = re.compile(r"(\d+(?:\.\d+)?)(s|min|m|h|d|)")
_HEAD = re.compile(rf"(?P<tag>.+):(?P<kind>{'|'.join(KINDS)})(?::(?P<size>[^:]+))?")
_BROKEN_WITHOUT_RANGE = -9999.0


@dataclass(frozen=True)
class Fault:
    """A fault that acts from `start_s` up to, but not at, `end_s`.

    `size` is in the tag's unit: the bias of a step, the height of a one-sample spike, a ramp's growth per hour,
    or the standard deviation of added white noise. That of a lag is its time constant in seconds.
    A frozen reading keeps its value at the onset. A broken lead reads below the tag's range.
    For a valve's faults, see `plants.control.Valve`.
    """

    tag: str
    kind: FaultKind
    start_s: float
    size: float = 0.0
    end_s: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"the kind must be one of {', '.join(KINDS)}")
        if not (math.isfinite(self.size) and 0 <= self.start_s < math.inf):
            raise ValueError("the size must be finite, and the start zero or later")
        if self.end_s is not None and not self.end_s > self.start_s:
            raise ValueError("the end must come after the start")
        if self.kind in ("frozen", "broken", "stuck"):
            if self.size:
                raise ValueError(f"a {self.kind} fault takes no size")
        elif not self.size:
            raise ValueError(f"a {self.kind} fault needs a size other than zero")
        elif self.size < 0 and self.kind in ("lag", *VALVE_KINDS):
            raise ValueError(f"a {self.kind} fault needs a size above zero")

    def acts_at(self, time_s: float) -> bool:
        return self.start_s <= time_s and (self.end_s is None or time_s < self.end_s)


def parse_fault(text: str) -> Fault:
    """Read `FAULT_SYNTAX`. Times count from the first sample, in s (the default), m, h or d."""
    head, _, when = text.strip().rpartition("@")
    start, until, end = when.partition("..")
    try:
        match = _HEAD.fullmatch(head)
        if match is None:
            raise ValueError(f"it needs a tag, a kind ({', '.join(KINDS)}) and a start")
        kind = cast(FaultKind, match["kind"])
        return Fault(match["tag"], kind, _seconds(start), _size(match["size"]), _seconds(end) if until else None)
    except ValueError as error:
        raise ValueError(f"cannot read the fault {text!r}: {error}. Write {FAULT_SYNTAX}") from None


def _size(text: str | None) -> float:
    try:
        return float(text or 0)
    except ValueError:
        raise ValueError(f"the size {text!r} is not a number") from None


def _seconds(text: str) -> float:
    match = _TIME.fullmatch(text)
    if match is None:
        raise ValueError(f"{text!r} is not a time such as 90s, 10m, 2h or 1d")
    return float(match[1]) * _SECONDS[match[2]]


class FaultInjector:
    """Corrupts successive readings of `tags`. Call `apply` once per sample, in time order."""

    def __init__(
        self,
        tags: Sequence[str],
        faults: Sequence[Fault],
        ranges: Mapping[str, tuple[float, float]] | None = None,
        seed: int = 0,
    ) -> None:
        for fault in faults:
            if fault.tag not in tags:
                raise ValueError(f"there is no tag {fault.tag!r} to put a fault on: choose from {', '.join(tags)}")
            if fault.kind in VALVE_KINDS:
                raise ValueError(f"only a valve can have a {fault.kind} fault, and {fault.tag!r} is none")
        # A stuck or broken instrument shows no bias, so those kinds act last.
        ordered = sorted(faults, key=lambda fault: KINDS.index(fault.kind))
        self._faults = [(tags.index(fault.tag), fault) for fault in ordered]
        self._count = len(tags)
        self._downscale = {tag: low - 0.1 * (high - low) for tag, (low, high) in (ranges or {}).items()}
        self._held: dict[int, float] = {}  # by fault: the reading that it froze or lags at
        self._previous_s = -math.inf
        self._random = np.random.default_rng([seed, 1])  # not the stream that a plant draws from this seed

    def dead_at(self, time_s: float) -> NDArray[np.bool_]:
        """By tag: whether it is frozen or broken."""
        dead = np.zeros(self._count, bool)
        dead[
            [column for column, each in self._faults if each.kind in ("frozen", "broken") and each.acts_at(time_s)]
        ] = True
        return dead

    def apply(self, time_s: float, readings: Array) -> Array:
        """What the instruments show at `time_s`, given what sound ones would. `readings` is left as it is."""
        shown = np.array(readings, dtype=np.float64)
        for index, (column, fault) in enumerate(self._faults):
            if not fault.acts_at(time_s):
                continue
            if fault.kind == "step" or (fault.kind == "spike" and self._previous_s < fault.start_s):
                shown[column] += fault.size
            elif fault.kind == "ramp":
                shown[column] += fault.size * (time_s - fault.start_s) / 3600
            elif fault.kind == "noise":
                shown[column] += fault.size * self._random.standard_normal()
            elif fault.kind == "frozen" and (index in self._held or np.isfinite(shown[column])):
                shown[column] = self._held.setdefault(index, shown[column])
            elif fault.kind == "lag" and np.isfinite(shown[column]):
                behind = self._held.get(index, shown[column]) - shown[column]
                shown[column] += behind * math.exp((self._previous_s - time_s) / fault.size)
                self._held[index] = shown[column]
            elif fault.kind == "broken":
                shown[column] = self._downscale.get(fault.tag, _BROKEN_WITHOUT_RANGE)
        self._previous_s = time_s
        return shown
