"""Each alarm of a replay, summed up."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Diagnosis, State
from agent.monitor.events import Alarm


@dataclass(frozen=True)
class AlarmSpan:
    """One alarm, from its raise to its last flag. It outlasts gaps, and changes of suspect."""

    first: int  # sample
    last: int
    diagnosis: Diagnosis  # of those with the commonest suspects, certainty and kind, the one of median size
    found_at: int  # the sample of that diagnosis
    unit: str  # of its first suspect
    also_named: tuple[str, ...] = ()  # its other first suspects, longest first

    @property
    def samples(self) -> int:
        return self.last - self.first + 1

    @property
    def onset(self) -> int:
        """The sample. The diagnosis may have come after others, and the alarm began no later than they did."""
        return min(self.found_at - self.diagnosis.age, self.first)


class Courses:
    """The diagnoses of one section's alarms, sample by sample."""

    def __init__(self) -> None:
        self._diagnoses: defaultdict[tuple[float, str], dict[int, Diagnosis]] = defaultdict(dict)

    def add(self, sample: int, alarm: Alarm) -> None:
        self._diagnoses[alarm.raised, alarm.opened_as][sample] = alarm.diagnosis

    def spans(self, states: NDArray[np.int8], unit_of: Callable[[str], str]) -> list[AlarmSpan]:
        """In the order raised."""
        return [_span(course, states, unit_of) for course in self._diagnoses.values()]


def _span(course: Mapping[int, Diagnosis], states: NDArray[np.int8], unit_of: Callable[[str], str]) -> AlarmSpan:
    faulty = (states[list(course)] == State.FAULT.value).tolist()
    typical = _typical(dict(compress(course.items(), faulty)) or course)
    named = Counter(each.suspects[0] for each in course.values() if each.suspects)
    others = tuple(name for name, _ in named.most_common() if name not in course[typical].suspects[:1])
    return AlarmSpan(
        min(course), max(course), course[typical], typical, unit_of("".join(course[typical].suspects[:1])), others
    )


def _typical(diagnoses: Mapping[int, Diagnosis]) -> int:
    """The sample of `AlarmSpan.diagnosis`. A diagnosis with a corrected value is preferred to one only carried over."""
    sorts = {
        sample: (diagnosis.suspects, diagnosis.certainty, diagnosis.kind) for sample, diagnosis in diagnoses.items()
    }
    commonest = Counter(sorts.values()).most_common(1)[0][0]
    alike = [sample for sample, sort in sorts.items() if sort == commonest]
    alike = [sample for sample in alike if math.isfinite(diagnoses[sample].corrected)] or alike
    return alike[int(np.argsort([diagnoses[sample].size for sample in alike])[len(alike) // 2])]
