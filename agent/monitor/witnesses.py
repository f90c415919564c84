"""The instruments that a section checks one of its own against."""

from collections.abc import Iterator

from agent.config.schema import Section
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import tags_in
from agent.methods.table import METHODS


def witnesses_of(section: Section, tag: str) -> list[str]:
    """Those of a stated relation or a loop come first."""
    method, known = METHODS[section.method], section.known
    if known is None:
        return list(method.witnesses(section.design, tag))
    found, behind = list(_stated(known, tag)), known.knowledge.behind
    if learned := known.learned:
        for name in (each for each in learned.roles.tags if tag in behind(each)):
            found += [*method.witnesses(learned, name), name]
    return [each for each in behind(*found) if each != tag]


def _stated(known: KnownDesign, tag: str) -> Iterator[str]:
    for relation in known.knowledge.relations:
        yield from named if tag in (named := tags_in(relation.residual)) else ()
    if valve := known.loop_model.valves.get(tag):
        yield from (each.tag for each in valve.witnesses)
    else:
        yield from (each.position or each.pv for each in known.knowledge.loops if each.valve == tag)
    if known.model and tag in known.model.sampled:
        yield from known.model.sampled[tag].weights
