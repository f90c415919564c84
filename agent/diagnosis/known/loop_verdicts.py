"""What the tests of the loops add to the verdicts of a section's model and relations."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from agent.diagnosis.certainty import in_its_terms, reweighed
from agent.diagnosis.interface import Array, Diagnosis, Kind, Roles, State, VerdictBlock
from agent.diagnosis.known.loop_watch import Watched

_VALVE_ODDS = 3.0
_DEAD = Kind.BROKEN, Kind.FROZEN


def show(block: VerdictBlock, watched: Watched, *, learned: bool) -> VerdictBlock:
    """A valve that could be seen to stick is checked. Without a `learned` model, its loop decides the state too."""
    blind, checked = block.state == State.NO_DATA.value, watched.checked.any(axis=2)
    seen = watched.checked & ~watched.starting[..., None]
    block.unchecked[:] &= ~(seen & ~watched.loose & ~blind[..., None] if learned else seen)
    block.unchecked[:] |= watched.doubted  # which keeps an alarm on them standing
    block.unchecked[:] &= ~(watched.answered & ~blind[..., None])
    alone = blind & (not learned)
    block.state[alone & checked] = State.STARTING
    block.state[alone & checked & ~watched.starting], block.score[alone & checked] = State.OK, 0
    block.state[alone & watched.by_hand] = State.SUSPENDED
    return replace(block, saturated=watched.saturated)


def joined(
    of_loops: Sequence[Diagnosis], others: Sequence[Diagnosis], valves: Collection[str]
) -> tuple[Diagnosis, ...]:
    """A dead reading outranks whatever rests on it, and the model has the say on an offset that it can place.

    Otherwise a loop's fault comes first, and alone on its tag.
    """
    dead = {each.subject for each in others if each.kind in _DEAD and each.subject not in valves}
    placed, first = {each.subject for each in others}, []
    for each in of_loops:
        rivals = placed if each.kind == Kind.SHIFTED else dead
        if rivals.isdisjoint((*each.suspects, *each.witnesses[:1])):
            first.append(each)
    named = {name for each in first for name in (each.subject, *[""] * (each.kind == Kind.SHIFTED))}
    return (*first, *(in_its_terms(each, valves) for each in others if each.subject not in named))


def in_view_of_loops(
    found: Sequence[Diagnosis], roles: Roles, watched: Watched, at: tuple[int, int], readings: Array
) -> Iterator[Diagnosis]:
    """The learned model's diagnoses at one sample and section, less those that a failed supply explains."""
    for diagnosis in found:
        if diagnosis.subject not in roles.tags:
            yield diagnosis
            continue
        place = (*at, tag := roles.tags.index(diagnosis.subject))
        if watched.driving[place]:
            # It may be what is wrong, but not if the valve has had to answer it, or it is no nearer the known range.
            low, high = watched.limits[:, at[1], tag].tolist()
            near = abs(diagnosis.corrected - (low + high) / 2) < high - low
            if not near or watched.answered[place]:
                continue
        if diagnosis.subject in roles.inputs and diagnosis.subject not in (*roles.controlled, *roles.valves):
            diagnosis = _valve_first(diagnosis, roles, readings)
        if not watched.doubted[(*at, roles.tags.index(diagnosis.subject))] or diagnosis.kind in (*_DEAD, Kind.NOISE):
            yield diagnosis


def _valve_first(diagnosis: Diagnosis, roles: Roles, readings: Array) -> Diagnosis:
    """Where the evidence leaves a valve and an input about as likely, for valves fail more often."""
    chances = dict(zip(diagnosis.suspects, diagnosis.probabilities, strict=True))
    if (
        diagnosis.kind in _DEAD
        or max(chances.get(each, 0) for each in ("", *roles.valves)) * _VALVE_ODDS < chances[diagnosis.subject]
    ):
        return diagnosis
    by_name = dict(zip(roles.tags, readings.tolist(), strict=True))
    return reweighed(diagnosis, dict.fromkeys(roles.valves, _VALVE_ODDS), by_name) or diagnosis
