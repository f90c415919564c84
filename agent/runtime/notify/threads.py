"""Gives each incident an id that lasts, while alarms join it, leave it, return and change their suspects."""

import uuid
from collections.abc import Mapping
from typing import Any

from agent.monitor.events import Alarm, AlarmState
from agent.monitor.incidents import Incident, incidents_of, open_for_s, ordered
from agent.monitor.snapshot import Snapshot

_Members = list[list[str]]  # the id, section and subject of each alarm


class Threads:
    def __init__(self, state: Mapping[str, Any]) -> None:
        self._members: dict[str, _Members] = dict(state.get("members", {}))
        self.lull: dict[str, float] = dict(state.get("lull", {}))  # since when, of those whose alarms may yet return

    @property
    def state(self) -> dict[str, Any]:
        return {"members": self._members, "lull": self.lull}

    def follow(self, site: Snapshot, wall: float) -> dict[str, Incident]:
        """Those that stand, by id. A shelved alarm keeps its thread open, even if it clears and returns."""
        members = self._members
        by_id = {member[0]: key for key, own in members.items() for member in own}
        by_place = {(member[1], member[2]): key for key, own in members.items() for member in own}
        by_tag = {member[2]: key for key in self.lull for member in members[key] if member[2]}

        def thread_of(alarm: Alarm) -> str | None:
            before = by_place.get((alarm.section, alarm.subject))
            returned = before in self.lull or alarm.state == AlarmState.SHELVED
            return by_id.get(alarm.id) or (before if returned else by_tag.get(alarm.subject))

        alarms = [each for each in site.alarms if each.active or each.state == AlarmState.SHELVED]
        found = [
            (incident, [key for each in sorted(incident, key=lambda each: each.raised) if (key := thread_of(each))])
            for incident in incidents_of(alarms, site.period_of)
        ]
        threads: dict[str, Incident] = {}
        left = []
        for incident, keys in found:  # a thread stays with its subject, if any of its alarms do
            if same := next((key for key in keys if members[key][0][2] == incident[0].subject), None):
                threads[same] = ordered((*threads.get(same, ()), *incident))
            else:
                left.append((incident, keys))
        for incident, keys in left:
            new = uuid.uuid4().hex[:12] if keys else min((each.raised, each.id) for each in incident)[1]
            threads[next((key for key in keys if key not in threads), new)] = incident
        gone = members.keys() - threads.keys() - {key for _, keys in found for key in keys}
        since = {key: self.lull.get(key, wall) for key in gone}
        self.lull = {key: at for key, at in since.items() if abs(wall - at) < _open_for_s(members[key], site)}
        self._members = {key: [[a.id, a.section, a.subject] for a in each] for key, each in threads.items()}
        self._members |= {key: members[key] for key in self.lull}
        return threads


def _open_for_s(members: _Members, site: Snapshot) -> float:
    """A finding ends a thread at once."""
    periods = (
        site.period_of(section)
        for key, section, _ in members
        if section in site.places and not any(key in each.closed for each in site.findings_of(section))
    )
    return open_for_s(max(periods, default=0))
