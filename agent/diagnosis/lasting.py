"""Diagnoses that last from sample to sample, and cost nothing until somebody reads them."""

from collections.abc import Callable, Iterator, Mapping
from itertools import compress, filterfalse
from operator import is_not

from agent.diagnosis.interface import Diagnoses, Diagnosis


class Lasting(Mapping[int, tuple[Diagnosis, ...]]):
    """One sample's, by row. Any thread may read it.

    A row's cause is the same object for as long as its diagnoses only follow the time and the readings, in their age,
    corrected value and size. Where more may change at any sample, it is a new object at each.
    """

    def __init__(self, causes: Mapping[int, object], work_out: Callable[[int], tuple[Diagnosis, ...]]) -> None:
        self.causes, self._work_out = causes, work_out
        self._read: dict[int, tuple[Diagnosis, ...]] = {}

    def __getitem__(self, row: int) -> tuple[Diagnosis, ...]:
        if row not in self._read:
            if row not in self.causes:
                raise KeyError(row)
            self._read[row] = self._work_out(row)
        return self._read[row]

    def __contains__(self, row: object) -> bool:
        return row in self.causes

    def __iter__(self) -> Iterator[int]:
        return iter(self.causes)

    def __len__(self) -> int:
        return len(self.causes)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[type, tuple[Diagnoses]]:
        """Another process gets them all worked out."""
        return dict, (dict(self),)


def causes_of(diagnoses: Diagnoses) -> Mapping[int, object]:
    return diagnoses.causes if isinstance(diagnoses, Lasting) else dict.fromkeys(diagnoses, object())


def changed_rows(before: Diagnoses, after: Diagnoses) -> set[int]:
    """Those whose diagnoses may have come, gone, or changed in more than follows the time and the readings."""
    return differing(causes_of(before), causes_of(after))


def differing(old: Mapping[int, object], new: Mapping[int, object]) -> set[int]:
    """The rows that are not the same object in both. No Python runs for each."""
    if old is new:
        return set()
    return {*compress(new, map(is_not, new.values(), map(old.get, new))), *filterfalse(new.__contains__, old)}
