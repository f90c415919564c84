"""What `check` says of a section's loops: how each valve is seen, and what would tell it from its look-alikes."""

from collections.abc import Iterator, Sequence

from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.loops.model import LoopModel
from agent.wording.formats import listing, rounded
from plants.control import Loop


def loop_lines(design: KnownDesign, groups: Sequence[Sequence[str]]) -> Iterator[str]:
    """`groups` are the suspects whose lasting signatures look alike."""
    model = design.loop_model
    for loop in design.knowledge.loops:
        yield from _valve(loop, model, groups, learned=design.learned is not None)
    if design.learned and design.roles.controlled:
        yield (
            f"A loop hides an error on {listing(design.roles.controlled)}: the reading stays, and the plant moves. "
            "The sizes above allow for that, since no set point is a witness."
        )
    if lags := [f"{tag} from {rounded(each.least_s)} s" for tag, each in model.lags.items()]:
        yield f"A lag is found, once the plant has moved a few times: on {listing(lags, len(lags))}."


def _valve(loop: Loop, model: LoopModel, groups: Sequence[Sequence[str]], *, learned: bool) -> Iterator[str]:
    name, own = loop.valve, model.valves.get(loop.valve)
    witnesses = [each.tag for each in own.witnesses] if own else [loop.position] * (bool(loop.position) and not learned)
    yield f"{name} is the valve of {loop.name}. Stiction is sought in {loop.op} and {loop.position or loop.pv}."
    if not witnesses:
        why = "the record does not show what follows its output" if learned else "that needs a model or a `position`"
        yield f"  It is not watched for being stuck or short of travel: {why}."
    else:
        closely = f", to {rounded(own.witnesses[0].scatter)}% of travel" if own else ""
        yield f"  Its position is seen from {listing(witnesses)}{closely}."
    if own and own.seat:
        yield f"  {witnesses[own.seat.witness]} shows whether it passes when shut."
    else:
        yield "  Nothing shows whether it passes when shut. That needs a model, with a flow meter in its line."
    rivals = {tag for each in groups if name in each for tag in each} | {*witnesses[:1] * (len(witnesses) == 1)}
    if rivals := rivals - {name}:
        alike = listing(sorted(rivals))
        cure = (
            f"A model with {loop.pv} in it"
            if loop.position
            else f"A position feedback, or a second reading of {alike},"
        )
        yield f"  It cannot always be told from {alike}, and both are then named. {cure} would settle it."
