"""Finds the units that repeat, from the names of their tags.

A rule takes one part of each name for its unit, and leaves the rest as its role. `U01.TT101` could as well be the role
U01 of a unit TT101, so the readings decide: the tags of one role are alike in level and spread.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array

UNIT = "<unit>"
_FEWEST_ROLES = 3
_SURELY_UNITS = 4  # fewer may be the stages of one unit, unless each keeps to itself
_ALIKE = 0.5  # of the variance of the tags' levels and spreads, that their roles explain
_SPAN = 6  # samples over which a change is taken


@dataclass(frozen=True)
class Family:
    """Copies of one unit. A role is a tag's name, with UNIT in it."""

    roles: tuple[str, ...]
    units: dict[str, dict[str, str]]  # by unit and role: the tag

    @property
    def tags(self) -> set[str]:
        return {tag for each in self.units.values() for tag in each.values()}


def families(columns: Mapping[str, Array]) -> list[Family]:
    """The largest first. No tag is in two."""
    found, left = list[Family](), {name: _looks(each) for name, each in columns.items() if "<" not in name}
    while True:
        tables: defaultdict[Hashable, defaultdict[str, dict[str, str]]] = defaultdict(lambda: defaultdict(dict))
        for name in left:
            for rule, unit, role in _readings(name):
                tables[rule][role][unit] = name
        tried = sorted(filter(None, map(_family, tables.values())), key=lambda each: -len(each.tags))
        alike = ((each, _likeness(each, left)) for each in tried)
        good = [(each, share) for each, share in alike if share > _ALIKE and _keep_apart(each, columns)]
        if not good:
            return found
        found.append(best := max(good, key=lambda each: len(each[0].tags) * round(each[1], 1))[0])
        left = {name: each for name, each in left.items() if name not in best.tags}


def _readings(name: str) -> Iterator[tuple[Hashable, str, str]]:
    """Each rule that applies, with the unit and the role that it gives."""
    for kind, pattern in enumerate(
        (r"[^\W_]+", r"\d+", r"\d+(?=\d\d(?!\d))", r"\d+(?=\d{3}(?!\d))", r"(?<=\d)[A-Z](?![A-Za-z])")
    ):
        parts = [each for each in re.finditer(pattern, name) if len(each[0]) < len(name)]
        for place, part in [*enumerate(parts[:3]), *zip((-1, -2), reversed(parts), strict=False)]:
            yield (kind, place), part[0], name[: part.start()] + UNIT + name[part.end() :]
        if kind < 3 and parts:  # as in P07.FT0701
            yield (
                (kind, "each"),
                parts[0][0],
                re.sub(rf"(?<!\d){re.escape(parts[0][0])}(?=\D|$|\d\d(?!\d))", UNIT, name),
            )


def _family(table: Mapping[str, Mapping[str, str]]) -> Family | None:
    """Around the set of units that covers most tags. `table` is by role and unit."""
    counts = Counter(frozenset(each) for each in table.values() if len(each) > 1)
    if not counts:
        return None
    seed = max(counts, key=lambda units: (counts[units] > 1, counts[units] * len(units)))
    roles = [role for role, each in table.items() if len(seed & each.keys()) > len(seed | each.keys()) / 2]
    units = dict.fromkeys(unit for role in roles for unit in table[role])
    found = {unit: {role: table[role][unit] for role in roles if unit in table[role]} for unit in units}
    found = {unit: each for unit, each in found.items() if len(each) > len(roles) / 2}
    return Family(tuple(roles), found) if len(roles) >= _FEWEST_ROLES and len(found) > 1 else None


def _looks(column: Array) -> Array:
    good = column[np.isfinite(column)]
    if len(good) < 2 or not (spread := good.std()):
        return np.full(2, np.nan)
    return np.array([np.arcsinh(np.median(good)), np.log(spread)])


def _likeness(family: Family, looks: Mapping[str, Array]) -> float:
    own = [
        np.array([looks[each[role]] for each in family.units.values() if role in each]).reshape(-1, 2)
        for role in family.roles
    ]
    if not (own := [kept for each in own if len(kept := each[np.isfinite(each).all(axis=1)])]):
        return 0.0
    every = np.vstack(own)
    within = sum(each.var(axis=0).sum() * len(each) for each in own) / max(len(every) - len(own), 1)
    return float(1 - within / (every.var(axis=0).sum() + 1e-12))


def _keep_apart(family: Family, columns: Mapping[str, Array]) -> bool:
    if len(family.units) >= _SURELY_UNITS:
        return True
    first, second = (list(each.values()) for each in list(family.units.values())[:2])
    likeness = correlations(np.column_stack([columns[tag] for tag in (*first, *second)]))[: len(first)]
    np.fill_diagonal(likeness, 0)
    return bool(likeness[:, : len(first)].max(axis=1).mean() > 1.5 * likeness[:, len(first) :].max(axis=1).mean())


def correlations(values: Array) -> Array:
    """(tags, tags): of their changes, without sign."""
    changes = np.nan_to_num(values[_SPAN:] - values[:-_SPAN], posinf=0, neginf=0)
    changes /= np.linalg.norm(changes, axis=0) + 1e-12
    return np.asarray(np.abs(changes.T @ changes))
