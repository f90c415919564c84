"""From related tags to sections and roles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.commission.proposal.measurements import despiked, moves_in_steps, tracks, why_unusable
from agent.commission.proposal.relations import Relations, relate, unexplained
from agent.diagnosis.fitting.training import MAX_TAGS
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.model import check_roles
from agent.errors import InputError

MOST_TAGS = 2_000
SECTION_TAGS = 24  # groups stop merging at this size, since the time to fit grows fast with it
_EXPLAINED = 0.5  # correlation with an input
_MOST_VALUES = 10_000_000
_MOST_ROWS = 50_000


@dataclass(frozen=True)
class Proposal:
    """Every tag is in one section, or set aside, or unchecked."""

    sections: tuple[Roles, ...]
    set_aside: dict[str, str]  # what is no usable measurement, with the reason
    unchecked: tuple[str, ...]  # measurements that move with no other tag


def propose(names: Sequence[str], values: Array) -> Proposal:
    """`values` is (samples, names) on a regular grid, NaN where bad. Only the latest part of a long record is used."""
    if len(names) > MOST_TAGS:
        raise InputError(f"roles are proposed for at most {MOST_TAGS:,} tags. Export fewer, or give --outputs.")
    live = np.asarray(~np.isnan(values).all(axis=1))
    rows = np.flatnonzero(live | np.roll(live, 1))  # one empty row marks each gap
    rows = rows[-min(_MOST_ROWS, _MOST_VALUES // max(len(names), 1)) :]
    columns, set_aside = _screen(names, values[rows], int(live[rows].sum()))

    stepped = {name for name, column in columns.items() if moves_in_steps(column)}
    controlled: set[str] = set()
    for name in [name for name in columns if name in stepped]:
        if held := [other for other in columns if other not in stepped and tracks(columns[other], columns[name])]:
            controlled.add(min(held, key=lambda other: float(np.nanmean(np.abs(columns[other] - columns[name])))))
            set_aside[name] = "set point"
    tags = [name for name in columns if name not in set_aside]
    if not tags:
        return Proposal((), set_aside, ())

    usable = np.column_stack([columns[name] for name in tags])
    relations = relate(usable)
    commands = np.array([name in stepped for name in tags])
    groups = _groups(relations.strength * ~np.outer(commands, commands))
    lone = [group[0] for group in groups if len(group) == 1]
    groups = [group for group in groups if len(group) > 1]
    homes = _weak_drivers(usable, groups, lone)
    known_inputs = stepped | controlled | {tags[tag] for tag in homes}
    sections = []
    for number, group in enumerate(groups):
        members = sorted(group + [tag for tag, home in homes.items() if home == number])
        pairs = np.ix_(members, members)
        among = Relations(relations.strength[pairs], relations.lead[pairs])
        sections.append(_roles([tags[tag] for tag in members], among, known_inputs, controlled))
    left = [tags[tag] for tag in lone if tag not in homes]
    set_aside |= {name: "set point or switch that nothing follows" for name in left if name in stepped}
    return Proposal(tuple(sections), set_aside, tuple(name for name in left if name not in stepped))


def _screen(names: Sequence[str], values: Array, rows: int) -> tuple[dict[str, Array], dict[str, str]]:
    columns, set_aside, first_with = {}, {}, dict[int, str]()
    for name, raw in zip(names, values.T, strict=True):
        clean = despiked(raw)
        if reason := _why_unnameable(name, names) or why_unusable(raw, clean, rows):
            set_aside[name] = reason
        elif (twin := first_with.setdefault(hash(raw.tobytes()), name)) != name:
            set_aside[name] = f"copy of {twin}"
        else:
            columns[name] = clean
    return columns, set_aside


def _why_unnameable(name: str, names: Sequence[str]) -> str | None:
    try:
        check_roles(Roles((name,), (), ()))
    except ValueError:
        return "rename it in printable text without '|'"
    return "more than one column has this name" if names.count(name) > 1 else None


def _groups(strength: Array) -> list[list[int]]:
    """Joins along the strongest relations first. A lone tag may still join a full group, its only check."""
    group_of = [[tag] for tag in range(len(strength))]
    ones, others = np.nonzero(np.triu(strength))
    for pair in np.argsort(-strength[ones, others], kind="stable"):
        one, other = group_of[ones[pair]], group_of[others[pair]]
        limit = MAX_TAGS if min(len(one), len(other)) == 1 else SECTION_TAGS
        if one is not other and len(one) + len(other) <= limit:
            one += other
            for tag in other:
                group_of[tag] = one
    distinct = {min(group): sorted(group) for group in group_of}
    return sorted(distinct.values(), key=lambda group: (-len(group), group[0]))


def _weak_drivers(values: Array, groups: list[list[int]], lone: list[int]) -> dict[int, int]:
    """The group of each lone tag that moves with what a group leaves unexplained. Left out, it would cause alarms."""
    if not groups or not lone:
        return {}
    owners = [number for number, group in enumerate(groups) for _ in group]
    left = [unexplained(values[:, group]) for group in groups]
    strength = relate(np.hstack([*left, values[:, lone]])).strength[len(owners) :, : len(owners)]
    homes, sizes = {}, [len(group) for group in groups]
    for tag, row in zip(lone, strength, strict=True):
        if row.any() and sizes[home := owners[row.argmax()]] < MAX_TAGS:
            homes[tag] = home
            sizes[home] += 1
    return homes


def _roles(tags: list[str], relations: Relations, known_inputs: set[str], controlled: set[str]) -> Roles:
    """An input leads far more than it follows, and no other input explains it. When in doubt a tag is an output."""
    leads, follows = np.maximum(relations.lead, 0).sum(axis=1), np.maximum(-relations.lead, 0).sum(axis=1)
    driving = np.array([tag in known_inputs for tag in tags])
    for index in np.argsort(-leads, kind="stable"):
        if leads[index] > 4 * follows[index] and not (relations.strength[index, driving] > _EXPLAINED).any():
            driving[index] = True
    if driving.all():
        driving[(follows - leads).argmax()] = False
    inputs = tuple(tag for tag, drives in zip(tags, driving, strict=True) if drives)
    outputs = tuple(tag for tag in tags if tag not in inputs)
    return Roles(outputs, inputs, tuple(tag for tag in inputs if tag in controlled))
