"""What a section can see, and what it cannot tell apart."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from agent.commission.loop_check import loop_lines
from agent.config.schema import Section
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import is_linear
from agent.diagnosis.known.reconciliation import bound_of, checked_by
from agent.diagnosis.known.relations import Relations
from agent.diagnosis.theory.checks import Mode, unobservable_modes
from agent.diagnosis.theory.gain import design_gain
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.wording.formats import listing, span

ALIKE_DEG = 25.0  # below about this, a slow fault is `probable` and not `definite`


@dataclass(frozen=True)
class Group:
    """Suspects whose lasting signatures all lie within `ALIKE_DEG` of each other."""

    suspects: tuple[str, ...]
    widest_deg: float


@dataclass(frozen=True)
class Reach:
    """What a section's design can detect and tell apart, by the suspects' names."""

    detectable: dict[str, float]  # the smallest bias, in the suspect's unit; inf where none can be seen
    angles_deg: dict[str, dict[str, float]]  # between the lasting signatures of the detectable suspects
    groups: tuple[Group, ...]  # closest first; a suspect may be in several


def hidden_modes(section: Section) -> list[Mode] | None:
    """The modes of a physics model that no output sees; None for a fitted model. Refuses one with no stable filter."""
    if section.fitted is None or (plant := section.fitted.plant) is None:
        return None
    try:
        system = plant.discretise(section.period_s)
        design_gain(system, section.fitted.tuning)
    except ValueError as error:
        raise InputError(f"{section.model_path}: {error}.") from error
    return unobservable_modes(system)


def explanation(section: Section) -> list[str]:
    """What the section's method has to say of its design."""
    learned = section.known.learned if section.known else section.design
    return [
        *(METHODS[section.method].explain(learned) if learned else ()),
        *(_known(section.known) if section.known else ()),
        *(loop_lines(section.known, _alike(section)) if section.known else ()),
    ]


def reach(section: Section) -> Reach | None:
    """None for a method that does not work these figures out."""
    learned = section.known.learned if section.known else section.design
    if learned is None or (found := METHODS[section.method].isolability(learned)) is None:
        return None
    seen = {name: i for i, name in enumerate(found.suspects) if found.detectable[i] < float("inf")}
    angles = {one: {other: float(found.angles_deg[i, j]) for other, j in seen.items()} for one, i in seen.items()}
    return Reach(dict(zip(found.suspects, found.detectable.tolist(), strict=True)), angles, alike_groups(angles))


def _alike(section: Section) -> list[tuple[str, ...]]:
    found = reach(section) if section.loops else None
    return [each.suspects for each in found.groups] if found else []


def _known(design: KnownDesign) -> Iterator[str]:
    known, tags, relations = design.knowledge, design.roles.tags, Relations([design])
    yield from (f"A fault on {name} is blamed on {listing(known.behind(name))}." for name in known.formulas)
    yield from (
        f"{tag} is checked when it updates, about every {span(each)}." for tag, each in design.updates_s.items()
    )
    if texts := list(dict.fromkeys(f"`{each.text}`" for each in known.relations)):
        yield f"Stated: {listing(texts, len(texts))}."
    for place in (place for place, each in enumerate(relations.checks) if not each.soft):
        system = relations.lasting(0, place, np.zeros(len(tags), bool))[: len(tags), : len(tags)]
        seen = np.flatnonzero(checked_by(system))
        own, system = np.diag(system)[seen], np.abs(system[np.ix_(seen, seen)])
        if len(seen) and all(is_linear(each) for each in relations.checks[place].residuals):
            sizes = [f"{tags[tag]} {size:.1f}" for tag, size in zip(seen, bound_of(system, own), strict=True)]
            equal = " at equal readings" * any(known.tolerances[tags[tag]][1] > 0 for tag in seen)
            yield f"They find errors beyond so many tolerances{equal}: {', '.join(sizes)}."
        alike = dict.fromkeys(tuple(seen[each > 0.999]) for each in system / np.sqrt(np.outer(own, own)))
        for group in (each for each in alike if len(each) > 1):
            yield f"They can only say `one of these` of {listing([tags[tag] for tag in group])}."


def alike_groups(angles: Mapping[str, Mapping[str, float]]) -> tuple[Group, ...]:
    """Every close pair is in some group. Likeness does not chain: A like B and B like C may be two groups."""
    groups: list[Group] = []
    for pair in sorted(combinations(angles, 2), key=lambda pair: angles[pair[0]][pair[1]]):
        members = set(pair)
        if angles[pair[0]][pair[1]] >= ALIKE_DEG or any(members <= set(group.suspects) for group in groups):
            continue
        for name in angles:
            if all(angles[name][member] < ALIKE_DEG for member in members):
                members.add(name)
        widest = max(angles[one][other] for one, other in combinations(members, 2))
        groups.append(Group(tuple(name for name in angles if name in members), widest))
    return tuple(groups)
