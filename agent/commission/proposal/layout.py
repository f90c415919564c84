"""The sections of one unit, or of the tags that are in none, with the kind of each tag and the reason for its place."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from agent.commission.proposal.measurements import COUNTER, despiked, why_unusable
from agent.commission.proposal.sections import propose
from agent.diagnosis.fitting.regression import smooth
from agent.diagnosis.fitting.soft_sensors import soft_sensor, update_interval
from agent.diagnosis.fitting.training import MAX_TAGS
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.known import kinds
from agent.durations import format_duration

_LAG = 8  # samples, of a second look at each tag
_MOST_ROWS, _MOST_WITNESSES = 6000, 4
_MUST_LEAVE = 0.85  # of the variance, for another witness to count
_VOUCHED = 0.5  # of a tag's variance that others must explain, on running that they have not seen
_UNRELATED = "no other tag moves with it"


@dataclass(frozen=True)
class Layout:
    sections: list[Roles]
    left_out: dict[str, str]  # with the reason
    keys: dict[str, dict[str, object]] = field(default_factory=dict)  # those that a tag's readings call for
    witnesses: dict[str, tuple[list[str], float]] = field(default_factory=dict)  # by output, with the share explained
    pairs: Sequence[tuple[str, str]] = ()


def kind_of(column: Array) -> str | None:
    good = column[np.isfinite(column)]
    if len(good) < 3:
        return None
    steps = np.abs(np.diff(good))
    turns = (steps > 300).sum()
    if (
        good.min() >= -180
        and good.max() <= 360
        and 340 < np.ptp(good) <= 360
        and turns > max(2, 2 * ((steps > 120) & (steps < 240)).sum())
    ):
        return "angle"
    if why_unusable(column, despiked(column), 0) == COUNTER and steps.std() > 0.01 * np.median(steps):
        return "counter"
    return None


def comparable(column: Array, kind: str | None, period_s: float) -> Array:
    if kind == "angle":
        return kinds.aligned(column[:, None], np.array([kinds.mean_direction(column)]))[:, 0]
    return kinds.rates(column, np.array(np.nan), period_s) if kind == "counter" else column


def layout_of(columns: Mapping[str, Array], period_s: float, inputs: Collection[str] = ()) -> Layout:
    """`columns` are comparable. The `inputs` belong elsewhere, and may only explain the others."""
    intervals = {
        name: each for name, column in columns.items() if name not in inputs and (each := update_interval(column))
    }
    continuous = {name: each for name, each in columns.items() if name not in intervals}
    sensors = {name: soft_sensor(columns[name], continuous, each * period_s) for name, each in intervals.items()}
    sensors = {name: each for name, each in sensors.items() if each.weights}
    names = [name for name in columns if name not in sensors]
    found = propose(names, np.column_stack([columns[name] for name in names]), period_s, inputs)
    sections, witnesses = list(found.sections), {}
    usable = [name for name in names if name not in found.set_aside]
    levels = _Levels({name: columns[name] for name in usable})
    for name in (each for each in found.unchecked if each not in inputs):
        others, share = levels.witnesses(name, usable)
        if share > _VOUCHED:
            _join(sections, name, others)
    for name, sensor in sensors.items():
        _join(sections, name, list(sensor.weights))
        witnesses[name] = list(sensor.weights), float(1 - sensor.scatter**2 / np.nanvar(columns[name]))
    for section in sections:
        witnesses |= {
            tag: levels.witnesses(tag, [each for each in section.tags if each in usable])
            for tag in section.outputs
            if tag in usable
        }
    used = {tag for section in sections for tag in section.tags}
    left_out = {
        name: found.set_aside.get(name, _UNRELATED) for name in columns if name not in used and name not in inputs
    }
    keys: dict[str, dict[str, object]] = {
        name: {"updates": format_duration(each.updates_s)} for name, each in sensors.items()
    }
    return Layout(sections, left_out, keys, witnesses, found.pairs)


def _join(sections: list[Roles], tag: str, witnesses: Sequence[str]) -> None:
    """As an output of the section that has most of its witnesses, or else of a new one."""
    if any(tag in each.outputs for each in sections):
        return
    held = [
        sum(1 / (1 + rank) for rank, name in enumerate(witnesses) if name in each.tags)
        * (len(each.tags) < MAX_TAGS - len(witnesses))
        for each in sections
    ]
    if not any(held):
        sections.append(Roles((tag,), tuple(witnesses)))
        return
    section = sections[best := int(np.argmax(held))]
    inputs = (
        *(name for name in section.inputs if name != tag),
        *(name for name in witnesses if name not in section.tags),
    )
    sections[best] = replace(section, outputs=(*section.outputs, tag), inputs=inputs)


class _Levels:
    """Static regressions, fitted on each half of the record and judged on the other. They see slow moves too."""

    def __init__(self, columns: Mapping[str, Array]) -> None:
        self._places = {name: place for place, name in enumerate(columns)}
        thinned = []
        for column in map(despiked, columns.values()):
            column = kinds.held((column - np.nanmean(column)) / (np.nanstd(column) + 1e-300), np.array(0.0))[1:]
            thinned += [each[:: 1 + len(column) // _MOST_ROWS] for each in (smooth(column, 2), smooth(column, _LAG))]
        halves = np.array_split(np.array(thinned).T, 2) if thinned else []
        self._grams = [each.T @ each / len(each) + 1e-6 * np.eye(each.shape[1]) for each in halves]

    def witnesses(self, tag: str, among: Sequence[str]) -> tuple[list[str], float]:
        target, chosen = 2 * self._places[tag], list[str]()
        whole = left = sum(each[target, target] for each in self._grams)
        while len(chosen) < _MOST_WITNESSES and (others := [name for name in among if name not in (tag, *chosen)]):
            cost, best = min((self._left(target, [*chosen, name]), name) for name in others)
            if cost > _MUST_LEAVE * left:
                break
            left, chosen = cost, [*chosen, best]
        return chosen, float(1 - left / whole)

    def _left(self, target: int, names: Sequence[str]) -> float:
        terms = [2 * self._places[name] + lagged for name in names for lagged in (0, 1)]
        total = 0.0
        for fitted, judged in (self._grams, self._grams[::-1]):
            weights = np.linalg.solve(fitted[np.ix_(terms, terms)], fitted[terms, target])
            total += judged[target, target] + weights @ (
                judged[np.ix_(terms, terms)] @ weights - 2 * judged[terms, target]
            )
        return float(total)
