"""From a record to sections and roles.

Unusable tags and exact copies are set aside. So is a set point: a tag that moves in rare steps while a measurement
stays at its value. That measurement is a controlled input, so a loop whose set point is absent or never moves goes
unseen. Any other tag that moves in rare steps is set aside unless others respond to it. A measurement that moves with
no other tag, and wanders, is listed as unchecked.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agent.commission.proposal.explanation import Explainer
from agent.commission.proposal.grouping import joined, sections_of
from agent.commission.proposal.measurements import (
    despiked,
    moves_in_steps,
    redundant_pairs,
    tracks,
    why_unusable,
    without_daily_cycle,
)
from agent.commission.proposal.roles import Traits
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.model import check_roles
from agent.durations import DAY_S
from agent.errors import InputError

MOST_TAGS = 2_000
_POOL_TAGS = 256
_POOL_SPAN = 6  # samples over which a change is taken, to sort tags into pools
_MOST_VALUES = 10_000_000
MOST_ROWS = 50_000


@dataclass(frozen=True)
class Proposal:
    """Every tag is in a section, or set aside, or unchecked."""

    sections: tuple[Roles, ...]
    set_aside: dict[str, str]  # what is no usable measurement, with the reason
    unchecked: tuple[str, ...]  # measurements that move with no other tag
    pairs: tuple[tuple[str, str], ...] = ()  # that measure the same thing


def propose(names: Sequence[str], values: Array, period_s: float, driven: Collection[str] = ()) -> Proposal:
    """`values` is (samples, names) on a regular grid, NaN where bad. Only the latest part of a long record is used.

    The `driven` tags can only be inputs.
    """
    if len(names) > MOST_TAGS:
        raise InputError(f"roles are proposed for at most {MOST_TAGS:,} tags. Export fewer, or give --outputs.")
    live = np.asarray(~np.isnan(values).all(axis=1))
    rows = np.flatnonzero(live | np.roll(live, 1))  # one empty row marks each gap
    rows = rows[-min(MOST_ROWS, _MOST_VALUES // max(len(names), 1)) :]
    columns, set_aside = _screen(names, values[rows], int(live[rows].sum()))

    stepped = {name for name, column in columns.items() if moves_in_steps(column)}
    controlled: set[str] = set()
    for name in [name for name in columns if name in stepped]:
        if held := [other for other in columns if other not in stepped and tracks(columns[other], columns[name])]:
            controlled.add(min(held, key=lambda other: float(np.nanmean(np.abs(columns[other] - columns[name])))))
            set_aside[name] = "set point"
    sections = []
    pairs = []
    slots = (rows * period_s % DAY_S // period_s).astype(int)
    for tags in _pools([name for name in columns if name not in set_aside], columns):
        usable = np.column_stack([columns[name] for name in tags])
        explainer = Explainer.of(usable)
        commands = np.array([name in stepped for name in tags])
        twins = redundant_pairs(usable, explainer.gains * ~commands * ~commands[:, None])
        traits = Traits.of(usable, commands | [name in controlled or name in driven for name in tags], twins)
        pairs += [(tags[first], tags[twin]) for twin, first in twins.items()]
        for section in sections_of(explainer, Explainer.of(without_daily_cycle(usable, slots)), traits):
            outputs, inputs = (tuple(tags[tag] for tag in each) for each in section)
            if outputs:
                sections.append(Roles(outputs, inputs, tuple(tag for tag in inputs if tag in controlled)))
    used = {tag for section in sections for tag in section.tags}
    left = [name for name in columns if name not in used and name not in set_aside]
    set_aside |= {name: "set point or switch that nothing follows" for name in left if name in stepped}
    sections.sort(key=lambda section: -len(section.tags))
    return Proposal(tuple(sections), set_aside, tuple(name for name in left if name not in stepped), tuple(pairs))


def _pools(tags: list[str], columns: Mapping[str, Array]) -> list[list[str]]:
    """Splits the tags into pools small enough for one `Explainer`. Those whose changes correlate stay together."""
    if len(tags) <= _POOL_TAGS:
        return [tags] if len(tags) > 1 else []
    values = np.column_stack([columns[name] for name in tags])
    changes = np.nan_to_num(values[_POOL_SPAN:] - values[:-_POOL_SPAN])
    changes /= np.linalg.norm(changes, axis=0) + 1e-12
    pools: list[list[str]] = [[]]
    for group in joined(np.abs(changes.T @ changes), _POOL_TAGS // 2):
        if len(pools[-1]) + len(group) > _POOL_TAGS:
            pools.append([])
        pools[-1] += [tags[tag] for tag in group]
    return [pool for pool in pools if len(pool) > 1]


def _screen(names: Sequence[str], values: Array, rows: int) -> tuple[dict[str, Array], dict[str, str]]:
    columns = {}
    set_aside = {}
    first_with: dict[int, str] = {}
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
