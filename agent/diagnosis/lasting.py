"""Diagnoses that last from sample to sample, and cost nothing until somebody reads them."""

from collections.abc import Callable, Iterator, Mapping

from agent.diagnosis.interface import Diagnoses, Diagnosis


class Lasting(Mapping[int, tuple[Diagnosis, ...]]):
    """One sample's, by row. Any thread may read it.

    A row's cause is the same object for as long as its diagnoses only follow the time and the readings, in their age,
    corrected value and size. It is None where more may change at any sample.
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


def causes_of(diagnoses: Diagnoses) -> Mapping[int, object]:
    return diagnoses.causes if isinstance(diagnoses, Lasting) else dict.fromkeys(diagnoses)


def changed_rows(before: Diagnoses, after: Diagnoses) -> set[int]:
    """Those whose diagnoses may have come, gone, or changed in more than follows the time and the readings."""
    old, new = causes_of(before), causes_of(after)
    return {row for row, cause in new.items() if cause is None or cause is not old.get(row)} | (old.keys() - new.keys())
