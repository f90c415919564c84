"""What a section can see, and what it cannot tell apart."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

from agent.config.schema import Section
from agent.diagnosis.theory.checks import Mode, unobservable_modes
from agent.diagnosis.theory.gain import design_gain
from agent.errors import InputError
from agent.methods.table import METHODS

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
    if section.model.plant is None:
        return None
    try:
        system = section.model.plant.discretise(section.period_s)
        design_gain(system, section.model.tuning)
    except ValueError as error:
        raise InputError(f"{section.model_path}: {error}.") from error
    return unobservable_modes(system)


def explanation(section: Section) -> list[str]:
    """What the section's method has to say of its design."""
    return METHODS[section.method].explain(section.design)


def reach(section: Section) -> Reach | None:
    """None for a method that does not work these figures out."""
    if (found := METHODS[section.method].isolability(section.design)) is None:
        return None
    seen = {name: i for i, name in enumerate(found.suspects) if found.detectable[i] < float("inf")}
    angles = {one: {other: float(found.angles_deg[i, j]) for other, j in seen.items()} for one, i in seen.items()}
    return Reach(dict(zip(found.suspects, found.detectable.tolist(), strict=True)), angles, alike_groups(angles))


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
