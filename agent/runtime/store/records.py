"""A section's saved records, and how they are taken up again.

A whole record holds its alarms and its filters. A record of its alarms alone may be newer, and then takes precedence.
Alarms outlast a change of model, and filters do not.
"""

import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import structlog

from agent.config.model_file import fingerprint
from agent.config.schema import Section
from agent.diagnosis.interface import Design
from agent.monitor.events import Event, Moment
from agent.monitor.group import GroupMonitor
from agent.monitor.site import Monitor
from agent.runtime.store.journal import ALARMS, WHOLE
from agent.runtime.store.packing import pack, unpack
from agent.wording.sections import RESET

log = structlog.get_logger()


def boot_id() -> str:
    """Monotonic times compare only within one boot."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii")
    except OSError:
        return uuid.uuid4().hex


class SectionRecords:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._boot = boot_id()
        # By a design's id and a period. Each entry holds its design, so that the id is not reused.
        self.fingerprints: dict[tuple[int, float], tuple[Design, str]] = {}
        self._waiting: dict[str, bytes] = {}  # the whole records of sections that are out

    def section(self, name: str) -> Section:
        group, row = self._monitor.places[name]
        return group.sections[row]

    def packer(self, name: str, now: float, *, whole: bool) -> Callable[[], bytes]:
        """Copies the state now, and leaves the slow part to the journal's thread."""
        group, row = self._monitor.place(name)
        section, state = group.group.sections[row], group.save_alarms(row) | (group.save_filters(row) if whole else {})
        record = {"boot": self._boot, "now": now, "state": state}
        return lambda: pack(record | {"model": self._fingerprint(section) if whole else ""})

    def restore(self, name: str, stored: Mapping[str, bytes], at: Moment) -> None:
        """What cannot be kept ends with an event. Never raises."""
        place = self._monitor.place(name) if name in self._monitor.places else None
        fresh = place[0].save_alarms(place[1]) if place else {}
        try:
            newest = unpack(stored.get(ALARMS) or stored.get(WHOLE, b""))
            if place is None:
                self._monitor.let_go(name, newest["state"], at)
                return
            # The saved state may be old, so no flag is lowered until there is a new verdict.
            alarms = newest["state"] | {"judged": bool(newest["state"]["delays"]["standing"])}
            same_boot = newest["boot"] == self._boot and at.now >= newest["now"]
            place[0].restore_alarms(place[1], alarms, at, 0.0 if same_boot else at.now - newest["now"])
        except Exception as error:
            if place:
                place[0].restore_alarms(place[1], fresh, at)
                log.warning("saved state set aside", section=name, reason=str(error))
                self._monitor.changes.events.append(Event(at.wall, name, "reset", RESET.format(why=error)))
                self._monitor.changes.removed.append(name)
            return
        if self.section(name).trouble and stored.get(WHOLE):
            self._waiting[name] = stored[WHOLE]
        else:
            self._take_up(name, stored.get(WHOLE), alarms, at)

    def restore_returned(self, at: Moment) -> None:
        """The sections that a reload has brought back get what they had learned."""
        for name in [each for each in self._waiting if each in self._monitor.places and not self.section(each).trouble]:
            group, row = self._monitor.place(name)
            self._take_up(name, self._waiting.pop(name), group.save_alarms(row), at)

    def _take_up(self, name: str, whole: bytes | None, alarms: Mapping[str, Any], at: Moment) -> None:
        group, row = self._monitor.place(name)
        fresh_filters = group.save_filters(row)
        try:
            self._restore_filters(group, row, unpack(whole) if whole else None, alarms, at)
        except Exception as error:
            group.restore_filters(row, fresh_filters, warm_up=True)
            log.warning("saved filters not used", section=name, reason=str(error))

    def _restore_filters(
        self, group: GroupMonitor, row: int, whole: Mapping[str, Any] | None, alarms: Mapping[str, Any], at: Moment
    ) -> None:
        section = group.group.sections[row]
        if whole is None:
            group.restore_filters(row, None)
            return
        same_model = whole["model"] == self._fingerprint(section)
        if not same_model and whole["model"] not in getattr(_learned(section), "released_as", ()):
            raise ValueError("they are from another model")
        was, now = _subjects(whole["state"]), _subjects(alarms)
        carries_on = same_model and was == now and whole["boot"] == self._boot and at.now >= whole["now"]
        group.restore_filters(row, whole["state"], warm_up=not (carries_on and "sampled_at" in whole["state"]))
        if was - now:  # filters from before a change of flags would bring back a fault that has ended
            group.pipeline.containment.adjust(row, lambda filters, place: filters.renew(place, was - now))

    def _fingerprint(self, section: Section) -> str:
        key, known = (id(section.design), section.period_s), self.fingerprints
        if key not in known:
            known[key] = section.design, fingerprint(section.method, section.period_s, _learned(section))
        return known[key][1]


def _learned(section: Section) -> Design | None:
    return section.known.learned if section.known else section.design


def _subjects(state: Mapping[str, Any]) -> set[str]:
    return {"".join(diagnosis["suspects"][:1]) for diagnosis in state["delays"]["standing"]}
