"""A section's saved records, and how they are taken up again.

A whole record holds its alarms and its filters. A record of its alarms alone may be newer, and then takes precedence.
Alarms outlast a change of model, and filters do not.
"""

import functools
import uuid
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import structlog

from agent.config.model_file import fingerprint
from agent.config.schema import Section
from agent.diagnosis.interface import Design
from agent.runtime.alarm.lifecycle import Entry, Moment, Remark, endings
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.save.journal import Stored
from agent.runtime.save.packing import pack, unpack

log = structlog.get_logger()


def boot_id() -> str:
    """Monotonic times compare only within one boot."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text(encoding="ascii")
    except OSError:
        return uuid.uuid4().hex


class Records:
    def __init__(self) -> None:
        self._boot = boot_id()
        # By a design's id and a period. Each entry holds its design, so that the id is not reused.
        self._fingerprints: dict[tuple[int, float], tuple[Design, str]] = {}

    def forget_models(self) -> None:
        self._fingerprints = {}

    def packer(self, group: SectionGroup, row: int, *, now: float, whole: bool) -> Callable[[], bytes]:
        """Copies the state now, and leaves the slow part to the journal's thread."""
        state = group.save_alarms(row) | (group.save_filters(row) if whole else {})
        return functools.partial(self._pack, group.sections[row], {"boot": self._boot, "now": now, "state": state})

    def restore(
        self, name: str, stored: Stored, place: tuple[SectionGroup, int] | None, at: Moment
    ) -> tuple[list[Entry], bool]:
        """Gives the entries for what could not be kept, and whether to set the records aside. Never raises."""
        fresh = place[0].save_alarms(place[1]) if place else {}
        try:
            newest = unpack(stored.alarms or stored.whole or b"")
            if place is None:
                return endings(name, newest["state"], at), False
            # The saved state may be old, so no flag is lowered until there is a new verdict.
            alarms = newest["state"] | {"judged": bool(newest["state"]["delays"]["standing"])}
            same_boot = newest["boot"] == self._boot and at.now >= newest["now"]
            place[0].restore_alarms(place[1], alarms, at, 0.0 if same_boot else at.now - newest["now"])
        except Exception as error:
            if place is None:
                return [], False
            place[0].restore_alarms(place[1], fresh, at)
            log.warning("saved state set aside", section=name, reason=str(error))
            message = f"The saved state was set aside, since {error}. Any alarm that stood has ended."
            return [Remark(at.wall, name, "reset", message)], True
        group, row = place
        fresh_filters = group.save_filters(row)
        try:
            self._restore_filters(group, row, unpack(stored.whole) if stored.whole else None, alarms, at)
        except Exception as error:
            group.restore_filters(row, fresh_filters, warm_up=True)
            log.warning("saved filters not used", section=name, reason=str(error))
        return group.take_entries(), False

    def _restore_filters(
        self, group: SectionGroup, row: int, whole: Mapping[str, Any] | None, alarms: Mapping[str, Any], at: Moment
    ) -> None:
        section = group.sections[row]
        # Filters from before a change of flags would bring back a fault that has ended.
        if whole is None or _flags(whole["state"]) != _flags(alarms):
            group.restore_filters(row, None)
            return
        same_model = whole["model"] == self._fingerprint(section)
        if not same_model and whole["model"] not in getattr(section.design, "released_as", ()):
            raise ValueError("they are from another model")
        carries_on = same_model and whole["boot"] == self._boot and at.now >= whole["now"]
        group.restore_filters(row, whole["state"], warm_up=not (carries_on and "sampled_at" in whole["state"]))

    def _pack(self, section: Section, record: dict[str, object]) -> bytes:
        return pack(record | {"model": self._fingerprint(section)})

    def _fingerprint(self, section: Section) -> str:
        key = (id(section.design), section.period_s)
        known = self._fingerprints
        if key not in known:
            known[key] = section.design, fingerprint(section.method, section.period_s, section.design)
        return known[key][1]


def _flags(state: Mapping[str, Any]) -> set[tuple[str, ...]]:
    return {tuple(finding["suspects"][:1]) for finding in state["delays"]["standing"]}
