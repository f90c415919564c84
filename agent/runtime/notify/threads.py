"""Gives each incident an id that lasts, while alarms join it, leave it and change their suspects."""

import uuid
from collections.abc import Mapping
from typing import Any

from agent.monitor.events import Alarm, AlarmState
from agent.monitor.incidents import Incident, incidents_of, ordered
from agent.monitor.snapshot import Snapshot


class Threads:
    """`state` is plain data: for each thread's id, the id, section and subject of each of its alarms."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        self.state: dict[str, list[list[str]]] = dict(state)

    def follow(self, site: Snapshot) -> dict[str, Incident]:
        """Those that stand, by id. A shelved alarm keeps its thread open, even if it clears and returns."""
        by_id = {member[0]: key for key, members in self.state.items() for member in members}
        by_place = {(member[1], member[2]): key for key, members in self.state.items() for member in members}

        def thread_of(alarm: Alarm) -> str | None:
            shelved = alarm.state == AlarmState.SHELVED
            return by_id.get(alarm.id) or (by_place.get((alarm.section, alarm.subject)) if shelved else None)

        alarms = [each for each in site.alarms if each.active or each.state == AlarmState.SHELVED]
        found = [
            (incident, [key for each in sorted(incident, key=lambda each: each.raised) if (key := thread_of(each))])
            for incident in incidents_of(alarms, site.period_of)
        ]
        threads: dict[str, Incident] = {}
        left = []
        for incident, keys in found:  # a thread stays with its subject, if any of its alarms do
            if same := next((key for key in keys if self.state[key][0][2] == incident[0].subject), None):
                threads[same] = ordered((*threads.get(same, ()), *incident))
            else:
                left.append((incident, keys))
        for incident, keys in left:
            new = uuid.uuid4().hex[:12] if keys else min((each.raised, each.id) for each in incident)[1]
            threads[next((key for key in keys if key not in threads), new)] = incident
        self.state = {key: [[a.id, a.section, a.subject] for a in each] for key, each in threads.items()}
        return threads
