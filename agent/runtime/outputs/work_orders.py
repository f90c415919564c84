"""All that it takes to raise a work order for an alarm, as plain data. The manual lists the keys."""

import math
from typing import Any
from urllib.parse import urlencode

from agent.config.schema import Tag
from agent.diagnosis.interface import Kind
from agent.monitor.events import Alarm
from agent.monitor.incidents import Incident
from agent.monitor.snapshot import Group, Snapshot
from agent.wording.formats import iso
from agent.wording.messages import what_to_do


def work_order(site: Snapshot, incident: Incident, page_url: str) -> dict[str, Any]:
    alarm = incident[0]
    (group, row), diagnosis = site.places[alarm.section], alarm.diagnosis
    chances = [_number(each) for each in diagnosis.probabilities]
    rivals = list(zip(diagnosis.suspects, chances, strict=True))[1:]
    return {
        "section": alarm.section,
        "sections": list(dict.fromkeys(each.section for each in incident)),
        "suspects": list(diagnosis.suspects),
        "probabilities": chances,
        **_about(group, alarm.subject),
        "priority": alarm.priority.value,
        "kind": diagnosis.kind.value,
        "certainty": diagnosis.certainty.value,
        **{key: _number(getattr(diagnosis, key)) for key in ("size", "size_error", "corrected")},
        "unit": diagnosis.unit_of_size(group.sections[row].unit(alarm.subject, group.tags)),
        "tolerance": None
        if diagnosis.kind == Kind.SLUGGISH
        else group.tags.get(alarm.subject, Tag("")).tolerance_at(diagnosis.corrected),
        "model": alarm.model or None,
        "onset": iso(min(each.onset for each in incident)),
        "rivals": [_about(group, name) | {"probability": chance} for name, chance in rivals],
        "shows_on": list(dict.fromkeys(tag for each in incident for tag in each.diagnosis.shows_on)),
        "summary": " ".join([alarm.message, *(each.message for each in incident if each.subject != alarm.subject)]),
        "action": what_to_do(diagnosis),
        "link": f"{page_url}/{story_address(alarm)}" if page_url else None,
    }


def story_address(alarm: Alarm) -> str:
    """Within the status page."""
    place = {"section": alarm.section, "raised": f"{alarm.raised:.6f}", "opened_as": alarm.opened_as}
    return f"#{urlencode(place)}"


def _about(group: Group, name: str) -> dict[str, Any]:
    tag = group.tags.get(name, Tag(name))
    return {"tag": name or None, "description": tag.description, "asset": tag.asset}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
