"""The alarms that an operator would have been told of, from the findings of a replay."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress, groupby, product

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Finding, State
from agent.runtime.alarm.lifecycle import Lifecycle, Moment


@dataclass(frozen=True)
class AlarmSpan:
    """One alarm, from its raise to its last flag. It outlasts gaps, and changes of suspect."""

    first: int  # sample
    last: int
    finding: Finding  # of those with the commonest suspects, certainty and kind, the one of median size
    found_at: int  # the sample of that finding
    also_named: tuple[str, ...] = ()  # its other first suspects, longest first

    @property
    def samples(self) -> int:
        return self.last - self.first + 1

    @property
    def onset(self) -> int:
        """The sample. The finding may have come after others, and the alarm began no later than they did."""
        return min(self.found_at - self.finding.age, self.first)


def incidents(
    findings: Mapping[int, tuple[Finding, ...]], states: NDArray[np.int8], period_s: float
) -> list[AlarmSpan]:
    """Passes the findings through a running agent's alarm life cycle. Gives the alarms in the order raised."""
    lifecycle = Lifecycle("", period_s, lambda *_: "", lambda _: None)
    courses: defaultdict[object, dict[int, Finding]] = defaultdict(dict)  # by alarm, its findings by sample
    previous: int | None = None
    for _, alike in groupby(enumerate(sorted(findings)), lambda each: (each[1] - each[0], _names(findings[each[1]]))):
        # Over consecutive samples with the same suspects only the time moves on, so the first and last are enough.
        samples = [sample for _, sample in alike]
        if previous is not None and samples[0] > previous + 1:
            for quiet in (previous + 1, samples[0] - 1):
                lifecycle.step(Moment(quiet * period_s, quiet * period_s), ())
        previous = samples[-1]
        for sample in dict.fromkeys((samples[0], samples[-1])):
            lifecycle.step(Moment(sample * period_s, sample * period_s), findings[sample])
        for alarm, (place, finding) in product(lifecycle.alarms, enumerate(findings[previous])):
            if alarm.finding is finding:
                courses[alarm.raised, alarm.opened_as].update((sample, findings[sample][place]) for sample in samples)
    return [_span(course, states) for course in courses.values()]


def _names(findings: tuple[Finding, ...]) -> list[tuple[str, ...]]:
    return [each.suspects for each in findings]


def _span(course: Mapping[int, Finding], states: NDArray[np.int8]) -> AlarmSpan:
    faulty = (states[list(course)] == State.FAULT.value).tolist()
    typical = _typical(dict(compress(course.items(), faulty)) or course)
    named = Counter(each.suspects[0] for each in course.values() if each.suspects)
    others = tuple(name for name, _ in named.most_common() if name not in course[typical].suspects[:1])
    return AlarmSpan(min(course), max(course), course[typical], typical, others)


def _typical(findings: Mapping[int, Finding]) -> int:
    """The sample of `AlarmSpan.finding`. A finding with a corrected value is preferred to one only carried over."""
    sorts = {sample: (finding.suspects, finding.certainty, finding.kind) for sample, finding in findings.items()}
    commonest = Counter(sorts.values()).most_common(1)[0][0]
    alike = [sample for sample, sort in sorts.items() if sort == commonest]
    alike = [sample for sample in alike if math.isfinite(findings[sample].corrected)] or alike
    return alike[int(np.argsort([findings[sample].size for sample in alike])[len(alike) // 2])]
