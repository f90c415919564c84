"""What an evaluation found. A figure is None where there was nothing to measure it on."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Self


@dataclass(frozen=True)
class Quiet:
    """The record as it is, with no fault injected."""

    samples: int  # that were run
    watched: int  # of those, in the state `ok` or `fault`
    in_alarm: int
    alarms: int
    spikes: int
    blamed: dict[str, int]  # alarms by their first suspect, where they had one


@dataclass(frozen=True)
class Outcome:
    """One trial. The verdict is the last one shown while the fault acted."""

    alarmed: bool = False
    delay_s: float | None = None  # None if it was missed
    suspects: tuple[str, ...] = ()
    kind: str | None = None
    definite: bool = False
    size_error: float | None = None  # |estimate - truth| / |truth|, if the right tag was named


@dataclass(frozen=True)
class Score:
    """The trials of one kind of fault on one tag. Every whole number counts trials."""

    tag: str
    kind: str
    size: float | None  # in the tag's unit
    trials: int
    detected: int
    alarmed: int  # less than `detected` where a spike was counted and raised no alarm
    listed: int  # the tag was among the suspects
    definite_but_wrong: int
    blamed: dict[str, int]  # by first suspect: one row of the confusion matrix
    kinds_named: dict[str, int]
    delay_s: float | None  # the median, like `size_error`
    size_error: float | None

    @classmethod
    def of(cls, tag: str, kind: str, size: float | None, outcomes: Sequence[Outcome]) -> Self:
        return cls(
            tag=tag,
            kind=kind,
            size=size,
            trials=len(outcomes),
            detected=sum(each.delay_s is not None for each in outcomes),
            alarmed=sum(each.alarmed for each in outcomes),
            listed=sum(tag in each.suspects for each in outcomes),
            definite_but_wrong=sum(each.definite and each.suspects[:1] != (tag,) for each in outcomes),
            blamed=dict(Counter(each.suspects[0] for each in outcomes if each.suspects)),
            kinds_named=dict(Counter(each.kind for each in outcomes if each.kind)),
            delay_s=_median(each.delay_s for each in outcomes),
            size_error=_median(each.size_error for each in outcomes),
        )

    @property
    def right(self) -> int:
        return self.blamed.get(self.tag, 0)

    @property
    def unexplained(self) -> int:
        return self.detected - sum(self.blamed.values())


@dataclass(frozen=True)
class Evaluation:
    """One method's false alarms and hits on one section."""

    section: str
    method: str
    period_s: float
    fault_s: float  # how long each fault lasted
    quiet: Quiet
    scores: tuple[Score, ...]
    notes: tuple[str, ...]  # what the figures do not show, in plain words


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return median(known) if known else None
