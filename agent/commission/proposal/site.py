"""A whole site: one layout for each family of units, from all their readings together, and one for the other tags."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from itertools import product

import numpy as np

from agent.commission.proposal.layout import Layout, comparable, kind_of, layout_of
from agent.commission.proposal.loops import find_loops, slave_of
from agent.commission.proposal.measurements import despiked, why_unusable
from agent.commission.proposal.repeats import UNIT, Family, correlations, families
from agent.commission.proposal.sections import MOST_ROWS, MOST_TAGS
from agent.diagnosis.fitting.soft_sensors import update_interval
from agent.diagnosis.interface import Array, Roles
from agent.errors import InputError
from agent.records import Record
from agent.records.names import split_unit
from plants.control import Loop

_FEWEST_POOLED = 5  # units, so that no one unit's oddity decides
_SHARED = 0.15  # correlation with a unit's tag, from which a tag of the whole site is tried as its input
_MOST_SHARED = 20
_GAP = 3  # rows between two units


@dataclass(frozen=True)
class Template:
    name: str
    family: Family
    layout: Layout  # in roles, and the names of any tags that the units share
    lacks: dict[str, dict[str, str]]  # by unit and role: why it has no such tag to use

    def section_name(self, number: int) -> str:
        stem = (
            UNIT
            if any(letter.isalpha() for unit in self.family.units for letter in unit) and self.name == "unit"
            else f"{self.name}-{UNIT}"
        )
        return f"{stem}-{number + 1}" if len(self.layout.sections) > 1 else stem


@dataclass(frozen=True)
class SitePlan:
    period_s: float
    templates: list[Template]
    rest: Layout
    loops: Sequence[Loop] = ()
    slaves: Mapping[str, str] = field(default_factory=dict)  # by master

    def section_name(self, number: int) -> str:
        return f"plant-{number + 1}" if len(self.rest.sections) > 1 else "plant"

    @property
    def left_out(self) -> dict[str, str]:
        found = dict(self.rest.left_out)
        for template in self.templates:
            for unit, tags in template.family.units.items():
                reasons = template.layout.left_out | template.lacks[unit]
                found |= {tags[role]: why.replace(UNIT, unit) for role, why in reasons.items() if role in tags}
        watched = {
            tag
            for each in self.loops
            for tag in (each.sp, each.op, each.mode, *[each.pv, each.position] * bool(each.valve))
        }
        return {tag: why for tag, why in found.items() if tag not in watched}

    @property
    def sections(self) -> dict[str, Roles]:
        """Those with a model, by name, with each unit's written out."""
        found = {self.section_name(number): each for number, each in enumerate(self.rest.sections)}
        for template in self.templates:
            for (unit, tags), (number, roles) in product(
                template.family.units.items(), enumerate(template.layout.sections)
            ):
                named = (
                    tuple(tags.get(tag, tag) for tag in each if tag not in template.lacks[unit])
                    for each in (roles.outputs, roles.inputs)
                )
                if (own := Roles(*named)).outputs:
                    found[template.section_name(number).replace(UNIT, unit)] = own
        return found

    @property
    def loops_by_section(self) -> dict[str, list[str]]:
        """Each goes where its measurement is an output, or else an input. A valve that is left gets a section."""
        sections, found = self.sections, dict[str, list[str]]()
        places = {
            tag: name for key in ("inputs", "outputs") for name, each in sections.items() for tag in getattr(each, key)
        }
        for loop in self.loops:
            if place := places.get(loop.pv, loop.name * bool(loop.valve)):
                found.setdefault(place, []).append(loop.name)
        return found


def tag_names(record: Record) -> list[str]:
    """The headings without their units, where that leaves them apart."""
    stems = [split_unit(name)[0] if split_unit(name)[1] else name for name in record.names]
    uses = Counter(each.casefold() for each in stems)
    return [stem if uses[stem.casefold()] == 1 else name for stem, name in zip(stems, record.names, strict=True)]


def propose_site(record: Record) -> SitePlan:
    """Only the latest part of a long record is used."""
    live = np.flatnonzero(~np.isnan(record.values).all(axis=1))
    rows = slice(live[-MOST_ROWS:][0], live[-1] + 1)
    columns = dict(zip(tag_names(record), record.values[rows].T, strict=True))
    loops = find_loops(columns)
    slaves = {each.name: slave.name for each in loops if not each.valve and (slave := slave_of(each, loops, columns))}
    # A valve's output stays, to draw in what else drives its flow.
    commands = {tag for each in loops for tag in (each.sp, each.mode, each.op * (not each.valve))}
    columns = {name: each for name, each in columns.items() if name not in commands}
    found = families(columns)
    taken = set().union(*(each.tags for each in found))
    kinds = {name: kind_of(each) for name, each in columns.items() if name not in taken}
    if len(kinds) > MOST_TAGS:
        raise InputError(
            f"{record.path}: over {MOST_TAGS:,} tags are in no unit that repeats. Export one area at a time."
        )
    others = {name: comparable(columns[name], kind, record.period_s) for name, kind in kinds.items()}
    names = ["unit", *(f"unit{number}" for number in range(2, len(found) + 1))]
    templates = [
        _template(name, each, columns, others, record.period_s) for name, each in zip(names, found, strict=False)
    ]
    rest = _with_kinds(layout_of(others, record.period_s), kinds) if others else Layout([], {})
    shared = {tag for each in templates for section in each.layout.sections for tag in section.tags}
    rest = replace(rest, left_out={tag: why for tag, why in rest.left_out.items() if tag not in shared})
    outputs = {each.op for each in loops}
    templates = [replace(each, layout=_without(each.layout, _roles_of(each.family, outputs))) for each in templates]
    return SitePlan(record.period_s, templates, _without(rest, outputs), loops, slaves)


def _roles_of(family: Family, tags: Collection[str]) -> set[str]:
    return {*tags, *(role for each in family.units.values() for role, tag in each.items() if tag in tags)}


def _without(layout: Layout, tags: Collection[str]) -> Layout:
    sections = (
        Roles(*(tuple(tag for tag in each if tag not in tags) for each in astuple(roles))) for roles in layout.sections
    )
    return replace(layout, sections=[each for each in sections if each.outputs])


def _template(
    name: str, family: Family, columns: Mapping[str, Array], others: Mapping[str, Array], period_s: float
) -> Template:
    units, length = family.units, len(next(iter(columns.values())))
    kinds = {
        role: Counter(
            kind_of(columns[each[role]]) for each in list(units.values())[:_FEWEST_POOLED] if role in each
        ).most_common(1)
        for role in family.roles
    }
    kind = {role: each[0][0] if each else None for role, each in kinds.items()}
    own = {
        unit: {role: comparable(columns[tag], kind[role], period_s) for role, tag in tags.items()}
        for unit, tags in units.items()
    }
    read = int((~np.isnan(np.column_stack(list(next(iter(own.values())).values()))).all(axis=1)).sum())
    lacks = {
        unit: {role: why for role in family.roles if (why := _why_lacking(each.get(role), read))}
        for unit, each in own.items()
    }
    # Where most units have no use of a role, the layout says why.
    common = {role for role in family.roles if 2 * sum(role in each for each in lacks.values()) > len(units)}
    pooled = sorted(units, key=lambda unit: len(lacks[unit]))[: max(MOST_ROWS // length, _FEWEST_POOLED)]
    part = slice(-(MOST_ROWS // len(pooled) - _GAP), None)
    shared = _shared([own[unit] for unit in pooled[:2]], others)
    table = {tag: _end_to_end([others[tag][part]] * len(pooled)) for tag in shared}
    for role in family.roles:
        usable = [
            own[unit][role][part] if role in own[unit] and (role in common or role not in lacks[unit]) else None
            for unit in pooled
        ]
        table[role] = _end_to_end(
            [np.full(length, np.nan)[part] if each is None else each for each in usable], level=role not in common
        )
    layout = _with_kinds(layout_of(table, period_s, shared), kind)
    return Template(
        name,
        family,
        layout,
        {
            unit: {role: why for role, why in each.items() if role not in layout.left_out}
            for unit, each in lacks.items()
        },
    )


def _why_lacking(column: Array | None, rows: int) -> str | None:
    if column is None:
        return "not in the record"
    return None if update_interval(column) else why_unusable(column, despiked(column), rows)


def _shared(units: Sequence[Mapping[str, Array]], others: Mapping[str, Array]) -> list[str]:
    """The tags of the whole site that each of these units moves with."""
    if not others:
        return []
    closest = [
        correlations(np.column_stack([*others.values(), *each.values()]))[: len(others), len(others) :].max(axis=1)
        for each in units
    ]
    ranked = sorted(zip(np.min(closest, axis=0).tolist(), others, strict=True), reverse=True)
    return [name for likeness, name in ranked[:_MOST_SHARED] if likeness > _SHARED]


def _end_to_end(parts: Sequence[Array], *, level: bool = False) -> Array:
    """With `level`, each is moved to the mean of them all, so that no unit's own level passes for a move."""
    means = np.array([np.nanmean(each) if level and np.isfinite(each).any() else np.nan for each in parts])
    shifts = np.nan_to_num(np.nanmean(means) - means) if np.isfinite(means).any() else np.zeros(len(parts))
    return np.concatenate([np.append(each + shift, [np.nan] * _GAP) for each, shift in zip(parts, shifts, strict=True)])


def _with_kinds(layout: Layout, kinds: Mapping[str, str | None]) -> Layout:
    keys = {tag: {"kind": kind, **layout.keys.get(tag, {})} for tag, kind in kinds.items() if kind}
    return replace(layout, keys=layout.keys | keys)
