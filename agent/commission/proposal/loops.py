"""Finds control loops from the usual names of their tags, and cascades from their readings."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import Array
from agent.states import MANUAL, holds_modes, usual_words
from plants.control import Loop

_ENDINGS = {  # the likeliest first
    "pv": ("PV", "MEAS"),
    "sp": ("SP", "SV", "SPT", "SETPOINT"),
    "op": ("OP", "MV", "OUT", "CO", "CV", "OUTPUT"),
    "mode": ("MODE", "MD"),
    "position": ("POS", "POSITION", "FB", "READBACK"),
}
_NAME = re.compile(
    rf"(?i)(.*?[^\W_])[._/: -]({'|'.join(each for own in _ENDINGS.values() for each in own)})([./]F?_?CV|\.Value)?"
)
_FOLLOWS = 0.995  # the correlation of a master's output with its slave's set point
_SLACK = 10.0  # percent by which an output may go beyond its travel


def part_of(name: str) -> tuple[str, str] | None:
    """The loop that a tag's name puts it in, and its key there."""
    if not (match := _NAME.fullmatch(name)):
        return None
    return match[1], next(key for key, endings in _ENDINGS.items() if match[2].upper() in endings)


def is_command(name: str, names: Collection[str]) -> bool:
    """Whether it is the set point, output or mode of a measurement among `names`. Alone, `T.OUT` may be an outlet."""
    stem, key = part_of(name) or ("", "")
    if key in ("op", "mode"):
        return any(each == stem or (each.startswith(stem) and part_of(each) == (stem, "pv")) for each in names)
    return key == "sp"


def find_loops(columns: Mapping[str, Array]) -> list[Loop]:
    """Each has a measurement and an output. A master has no valve."""
    parts: defaultdict[str, dict[str, str]] = defaultdict(dict)
    for name in columns:
        if (part := part_of(name)) and np.isfinite(columns[name]).any():
            parts[part[0]].setdefault(part[1], name)
    own = {stem: ({"pv": stem} if stem in columns else {}) | each for stem, each in parts.items()}
    loops = [_with_modes(Loop(stem, **each), columns) for stem, each in own.items() if {"pv", "op"} <= each.keys()]  # type: ignore[arg-type]
    taken = set(columns)
    for place, loop in enumerate(loops):
        travel = _travel(columns[loop.op])
        if travel is None or slave_of(loop, loops, columns):
            loops[place] = replace(loop, position="")
        else:
            name = re.sub(r"(?<![A-Za-z])([A-Z]D?)[IR]*C(?=[-_ ]?\d)", r"\1V", loop.name, count=1)
            taken.add(name := f"{loop.name} valve" if name in {*taken, loop.name} else name)
            loops[place] = replace(loop, valve=name, travel=travel)
    return loops


def slave_of(master: Loop, loops: Collection[Loop], columns: Mapping[str, Array]) -> Loop | None:
    """The loop whose set point moves with this one's output, on any scale, for most of the record."""
    output = columns[master.op]
    for loop in (each for each in loops if each.sp and each.name != master.name):
        both = np.column_stack([output, columns[loop.sp]])
        parts = np.array_split(both[np.isfinite(both).all(axis=1)], 8)
        moving = [each for each in parts if len(each) > 2 and np.ptp(each, axis=0).all()]
        if len(moving) > 2 and np.median([_likeness(each) for each in moving]) > _FOLLOWS:
            # A set point of two loops moves both outputs, but only a master's moves in step with it.
            changes = np.diff(np.concatenate(moving), axis=0)
            if _likeness(changes) > 0.5:
                return loop
    return None


def _likeness(pair: Array) -> float:
    return abs(float(np.ravel(np.corrcoef(pair.T))[1]))


def _with_modes(loop: Loop, columns: Mapping[str, Array]) -> Loop:
    """A mode in numbers is manual if the output rests in it, and it is not the commonest."""
    if not loop.mode:
        return loop
    modes = columns[loop.mode]
    found, counts = np.unique(modes[np.isfinite(modes)], return_counts=True)
    if holds_modes(modes):
        return replace(loop, manual=tuple(word for each in found if (word := usual_words().get(each, "")) in MANUAL))
    resting = np.diff(columns[loop.op], prepend=np.nan) == 0
    by_hand = (each for each in found[counts < counts.max()] if resting[modes == each].mean() > 0.8)
    return replace(loop, manual=tuple(f"{each:g}" for each in by_hand))


def _travel(output: Array) -> tuple[float, float] | None:
    """None for an output that is in no scale of a valve's."""
    low, high = np.nanquantile(output, [0.001, 0.999])
    if low < -_SLACK or high > 100 + _SLACK:
        return None
    return (0.0, 1.0) if 0 < high <= 1 and low >= 0 else (0.0, 100.0)
