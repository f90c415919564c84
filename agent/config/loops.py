"""A site's control loops, and what they make of a section's roles."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from agent.config.document import Document, Location
from agent.config.keys import LoopKeys
from agent.config.schema import Tag
from agent.diagnosis.interface import Roles
from agent.diagnosis.known.knowledge import tags_in
from agent.errors import suggest
from agent.states import MANUAL
from plants.control import Loop

VALVE_UNIT = "%"


def loop_of(document: Document, name: str, data: Any, tags: Mapping[str, Tag]) -> Loop:
    keys = document.validate(LoopKeys, data, location := ("loops", name))
    parts = {key: getattr(keys, key) or "" for key in ("pv", "op", "sp", "mode", "valve", "position")}
    for key, part in parts.items():
        if (tag := tags.get(part)) and (tag.formula or tag.kind):
            raise document.error((*location, key), f"{part} must be a plain reading, and no formula, angle or counter")
        if tag and key == "valve" and (tag.point or tag.range or tag.share):
            problem = f"{part} is a tag that is read. Give the valve another name; its feedback goes under `position`"
            raise document.error((*location, key), problem)
    return Loop(name, manual=tuple(keys.manual) or MANUAL, travel=keys.travel, **parts)


def check_together(document: Document, loops: Mapping[str, Loop], tags: Mapping[str, Tag]) -> None:
    """In a cascade, one loop's output may be another's set point. A command is never a measurement."""
    measured = {tag: f"a measurement of {each.name}" for each in loops.values() for tag in (each.pv, each.position)}
    measured |= {name: f"in the formula of {each.name}" for each in tags.values() for name in tags_in(each.formula)}
    aimed = {tag: f"the set point or mode of {each.name}" for each in loops.values() for tag in (each.sp, each.mode)}
    taken: dict[str, str] = {}
    for loop in loops.values():
        for key in ("op", "sp", "mode", "valve"):
            part, own = getattr(loop, key), bool(loop.valve) and key in ("op", "valve")
            # A ratio loop follows a measurement, which another section may watch.
            others = (measured if key != "sp" else {}) | (taken | aimed if own else {})
            if part and part in others:
                raise document.error(("loops", loop.name, key), f"{part} is also {others[part]}. Correct one of them")
            if own:
                taken[part] = f"the {'output' if key == 'op' else 'valve'} of {loop.name}"


def loops_in(
    document: Document, names: Sequence[str], read: Collection[str], loops: Mapping[str, Loop], location: Location
) -> list[Loop]:
    """Those that a section lists, and any whose output, set point or valve is among the tags that it is to `read`."""
    for place, name in enumerate(names):
        if name not in loops:
            raise document.error((*location, "loops", place), f"no loop is called {name!r}. {suggest(name, loops)}")
    implied = (name for name, each in loops.items() if each.op in read or each.valve in read or each.sp in read)
    return (
        [loops[name] for name in dict.fromkeys((*names, *implied))]
        if read
        else [loops[each] for each in dict.fromkeys(names)]
    )


def with_loops(roles: Roles, loops: Sequence[Loop]) -> Roles:
    """Set points, modes and outputs leave, and valves come in. What follows a valve is an output."""
    if not loops:
        return roles
    valves = tuple(each.valve for each in loops if each.valve)
    measured = [tag for each in loops for tag in (each.pv, each.position) if tag]
    gone = {tag for each in loops for tag in (each.sp, each.op, each.mode, each.valve)} - {*measured}
    following = {tag for each in loops if each.valve for tag in (each.pv, each.position)}
    inputs = (*(tag for tag in roles.inputs if tag not in gone | following), *valves)
    outputs = tuple(tag for tag in dict.fromkeys((*roles.outputs, *measured)) if tag not in {*gone, *inputs})
    held = {*roles.controlled, *(each.pv for each in loops)}
    return Roles(outputs, inputs, tuple(tag for tag in (*outputs, *inputs) if tag in held), valves)


def with_valves(loops: Sequence[Loop]) -> list[Loop]:
    """For a section without a model, which has nothing to watch but valves: if it names none, each gets a name."""
    aims = {each.sp for each in loops}
    unnamed = not any(each.valve for each in loops)
    return [replace(each, valve=f"{each.name} valve") if unnamed and each.op not in aims else each for each in loops]


def valve_tag(loop: Loop, tags: Mapping[str, Tag]) -> Tag:
    given = tags.get(loop.valve, Tag(loop.valve))
    return replace(given, unit=VALVE_UNIT, description=given.description or f"Valve of {loop.name}")


def loop_keys(loop: Loop) -> dict[str, object]:
    """As a config has it."""
    keys: dict[str, object] = {key: getattr(loop, key) for key in ("pv", "sp", "op", "mode")}
    keys |= {"manual": list(loop.manual), "valve": loop.valve, "position": loop.position}
    keys["travel"] = list(loop.travel) * (loop.travel != Loop.travel)
    return {key: each for key, each in keys.items() if each}
