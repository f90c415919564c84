"""Prometheus metrics. They are built on the scraper's thread from the last cycle, so a cycle pays nothing.

A whole plant has some 70,000 series, so the text is written straight from the arrays, under labels that are kept.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from importlib.metadata import version
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from agent.config.priority import Priority
from agent.config.schema import Section
from agent.diagnosis.interface import State
from agent.monitor.events import ANNUNCIATED, AlarmState
from agent.monitor.incidents import incidents_of
from agent.monitor.snapshot import Group, GroupSnapshot, Snapshot, flagged
from agent.monitor.worklist import Standing, due_times, seconds_left, standings
from agent.runtime.feed import CycleStatus, Feed
from agent.runtime.outputs.metric_families import FAMILIES, kind_of
from agent.runtime.outputs.work_orders import work_order

_COUNTED = [state for state in AlarmState if state != AlarmState.NORMAL]
_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n", '"': r"\""})
_NOT_FINITE = {"nan": "NaN", "inf": "+Inf", "-inf": "-Inf"}

_Series = tuple[str, Sequence[str], ArrayLike]  # a family, labels, and a value for each or one for all


class Exposition:
    """The agent's metrics in the text format 0.0.4."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._build = _label(version=version("plantwatch"))
        self._labels: WeakKeyDictionary[Group, _Labels] = WeakKeyDictionary()

    def text(self) -> bytes:
        parts = {name: [_heading(name, meaning)] for each in FAMILIES.values() for name, meaning in each.items()}
        for name, labels, values in self._series():
            parts[name].append(_lines(name, labels, values))
        return b"".join(part for family in parts.values() for part in family)

    def _series(self) -> Iterator[_Series]:
        site, status = self._feed.snapshot, self._feed.status()
        for group, snapshot in site.groups.items():
            if group not in self._labels:
                self._labels[group] = _Labels(group.sections)
            yield from _verdicts(snapshot, self._labels[group])
            yield from _health(snapshot, self._labels[group])
            yield from _counts(snapshot, status.cycles.get(group, CycleStatus()), self._labels[group])
        yield from _alarms(site, status.page_url)
        for name, delivery in self._feed.deliveries.items():
            for family, value in {
                "notifications_sent_total": delivery.sent,
                "notification_failures_total": delivery.failures,
                "notifications_dropped_total": delivery.dropped,
                "notifications_waiting": delivery.waiting,
                "destination_failing": bool(delivery.trouble),
            }.items():
                yield family, [_label(destination=name)], value
        for name, link in status.links.items():
            yield "endpoint_up", [_label(endpoint=name)], bool(link.up)
            yield "write_failures_total", [_label(endpoint=name)], link.write_failures
            yield "unreadable", [_label(endpoint=name, tag=tag) for tag in sorted(link.unreadable)], 1
            if link.server_certificate_expiry:
                yield (
                    "server_certificate_expiry_timestamp_seconds",
                    [_label(endpoint=name)],
                    link.server_certificate_expiry,
                )
        for name, moment in {**status.certificate_expiry, **self._feed.certificate_expiry}.items():
            yield "certificate_expiry_timestamp_seconds", [_label(endpoint=name)], moment
        yield "stalled", [" "], status.stalled
        for name, gauge in self._feed.gauges.items():
            yield name, [" "], gauge()
        yield "build_info", [self._build], 1


class _Labels:
    """Each list is in the order of a group's arrays, row by row."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self.sections = [_label(section=each.name) for each in sections]
        self.tags = [_label(section=each.name, tag=tag) for each in sections for tag in each.model.roles.tags]
        self.suspects = self.tags
        if any(each.design.suspects != each.model.roles.tags for each in sections):
            self.suspects = [_label(section=each.name, tag=tag) for each in sections for tag in each.design.suspects]
        self.first_suspect = np.cumsum([0, *(len(each.design.suspects) for each in sections)])
        self.loops = [[_label(section=each.name, loop=loop.name) for loop in each.loops] for each in sections]
        self.out = [_label(section=each.name, reason=each.trouble.kind) for each in sections if each.trouble]
        self.states = [_label(section=each.name, state=state.label) for each in sections for state in State]
        self.alarms = [_label(section=each.name, state=state.value) for each in sections for state in _COUNTED]


def _verdicts(snapshot: GroupSnapshot, labels: _Labels) -> Iterator[_Series]:
    shown, expected = snapshot.shown, snapshot.shown.verdicts.expected
    flags, sizes = np.zeros(len(labels.suspects), dtype=np.bool_), np.zeros(len(labels.suspects))
    for row, diagnoses in shown.diagnoses.items():
        for tag in flagged(diagnoses):
            place = labels.first_suspect[row] + snapshot.group.sections[row].design.suspects.index(tag)
            flags[place], sizes[place] = True, next(f.size for f in diagnoses if f.suspects[:1] == (tag,))
    yield "fault", labels.suspects, flags
    yield _where(flags, "fault_size", labels.suspects, sizes)
    yield "state", labels.states, shown.state[:, None] == np.array(list(State))
    yield _where(np.isin(shown.state, (State.OK, State.FAULT)), "score", labels.sections, shown.verdicts.score)
    yield "section_out", labels.out, 1
    yield "unchecked", labels.tags, shown.verdicts.unchecked
    yield "extrapolating", labels.sections, shown.extrapolating
    for row, (section, own) in enumerate(
        zip(snapshot.group.sections, labels.loops, strict=True) if labels.loops[0] else ()
    ):
        yield "loop_saturated", own, [each in shown.saturated(row, section) for each in section.loops]
    readings = snapshot.values[:, : expected.shape[1]]  # a row ends with set points, modes and conditions
    yield _where(np.isfinite(readings), "reading", labels.tags, readings)
    yield _where(np.isfinite(expected), "expected", labels.tags, expected)


def _health(snapshot: GroupSnapshot, labels: _Labels) -> Iterator[_Series]:
    figures, coverage = snapshot.offsets, snapshot.group.coverage
    outside = standings(snapshot)[0] <= Standing.OUT_OF_TOLERANCE.value
    for name, values in {
        "offset": figures["offset"],
        "offset_error": figures["error"],
        "offset_trend_per_second": figures["trend"],
        "gain_error_ratio": figures["gain"],
        "detectable": coverage.detectable(snapshot.shown.verdicts),
        "tolerance": snapshot.tolerance,
        "tolerance_left_seconds": seconds_left(snapshot),
        "out_of_tolerance": np.where(np.isnan(snapshot.tolerance), np.nan, outside),
        "due_timestamp_seconds": due_times(snapshot),
    }.items():
        yield _where(np.isfinite(values), name, labels.tags, values)
    masks = figures["learned"], snapshot.shown.poor, snapshot.tags_out_of_service
    for name, mask in zip(("learned", "poorly_watched", "out_of_service"), masks, strict=True):
        yield _where(mask, name, labels.tags, mask)


def _alarms(site: Snapshot, page_url: str) -> Iterator[_Series]:
    shelved = (each for each in site.alarms if each.state == AlarmState.SHELVED)
    yield "shelved", [_label(section=each.section, tag=each.subject) for each in shelved], 1
    incidents = incidents_of((each for each in site.alarms if each.active), site.period_of)
    sounding = [first.priority for first, *_ in incidents if first.state in ANNUNCIATED]
    yield "incidents", [_label(priority=each) for each in Priority], [sounding.count(each) for each in Priority]
    for alarm in (alarm for each in incidents for alarm in each):
        own, order = {"section": alarm.section, "tag": alarm.subject}, work_order(site, (alarm,), page_url)
        keys = "priority", "kind", "certainty", "description", "asset", "unit", "action", "link"
        rivals = ", ".join(alarm.diagnosis.suspects[1:])
        yield "alarm_info", [_label(**own, **{key: order[key] or "" for key in keys}, rivals=rivals)], 1
        yield "onset_timestamp_seconds", [_label(**own)], alarm.onset


def _counts(snapshot: GroupSnapshot, cycle: CycleStatus, labels: _Labels) -> Iterator[_Series]:
    alarms = np.zeros((len(labels.sections), len(_COUNTED)))
    for row, each in snapshot.alarms_as_changed.items():
        alarms[row] = [sum(alarm.state == state for alarm in each) for state in _COUNTED]
    yield "alarms", labels.alarms, alarms
    yield "spikes_total", labels.tags, snapshot.spikes
    yield "period_seconds", labels.sections, snapshot.group.period_s
    yield "cycles_total", labels.sections, snapshot.samples
    yield "section_failures_total", labels.sections, snapshot.failures
    yield "cycle_seconds_total", labels.sections, cycle.busy_s
    yield "overruns_total", labels.sections, cycle.overruns
    yield "delay_seconds", labels.sections, cycle.delay_s
    yield "unwritten", labels.sections, cycle.unwritten


def _where(kept: ArrayLike, name: str, labels: Sequence[str], values: ArrayLike) -> _Series:
    places = np.flatnonzero(kept)
    if len(places) == len(labels):
        return name, labels, values
    return name, [labels[place] for place in places.tolist()], np.ravel(values)[places]


def _heading(name: str, meaning: str) -> bytes:
    return f"# HELP plantwatch_{name} {meaning}\n# TYPE plantwatch_{name} {kind_of(name)}\n".encode()


def _label(**pairs: str) -> str:
    return "{" + ",".join([f'{key}="{text.translate(_ESCAPES)}"' for key, text in pairs.items()]) + "} "


def _lines(name: str, labels: Sequence[str], values: ArrayLike) -> bytes:
    if not labels:
        return b""
    start = f"plantwatch_{name}"
    numbers = np.array(values, dtype=np.float64).ravel()
    if (numbers == numbers[0]).all():  # most families, most of the time
        end = f"{_number(float(numbers[0]))}\n"
        return f"{start}{(end + start).join(labels)}{end}".encode()
    texts: Iterable[str] = map(repr if np.isfinite(numbers).all() else _number, numbers.tolist())
    return "".join([f"{start}{label}{text}\n" for label, text in zip(labels, texts, strict=True)]).encode()


def _number(value: float) -> str:
    return repr(value) if math.isfinite(value) else _NOT_FINITE[repr(value)]
