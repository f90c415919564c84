"""A proposal to review: each section, why its tags belong together, and what was left out."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from agent.commission.proposal.layout import Layout
from agent.commission.proposal.repeats import UNIT
from agent.commission.proposal.site import SitePlan, Template
from agent.diagnosis.interface import Roles
from agent.reports import words
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page
from agent.wording.formats import listing, plural

_WEAK = 0.5  # of an output's variance that the others explain
_HEADS = "Tag", "Description", "Role", "Why it is here"

Describe = Callable[[str], str]


def write_proposal(path: Path, source: str, plan: SitePlan, descriptions: Mapping[str, str], headline: str) -> None:
    page = Page(
        "Proposed sections", f"From {source} alone, which shows what moves together and not why.", detailed=None
    )
    for template in plan.templates:
        units = template.family.units
        summary = f"{plural(len(units), 'unit')} with one layout: {listing(list(units), 30)}."
        page.add(Entry(f"Template {template.name}", Concern.NONE, summary), partial(_template, template, descriptions))
    for number, roles in enumerate(plan.rest.sections):
        chapter = _section("Its tags", roles, plan.rest, lambda tag: descriptions.get(tag, ""))
        page.add(
            Entry(f"Section {plan.section_name(number)}", Concern.NONE, f"{listing(roles.tags, 30)}."),
            partial(list, [chapter]),
        )
    if plan.loops:
        page.add(
            Entry("Control loops", Concern.NONE, f"{listing([each.name for each in plan.loops], 30)}."),
            partial(_loops, plan),
        )
    if left_out := plan.left_out:
        table = Grid(
            ("Tag", "Description", "Why"), [(tag, descriptions.get(tag, ""), why) for tag, why in left_out.items()]
        )
        text = "Nothing will check these. Add one to a section, or to a relation, if you know what it follows."
        page.add(
            Entry("Left out", Concern.CAUTION, f"{plural(len(left_out), 'tag')}."),
            lambda: [Chapter("Each, with the reason", [text], table=table)],
        )
    page.write(path, headline)


def _loops(plan: SitePlan) -> list[Chapter]:
    places = {loop: section for section, loops in plan.loops_by_section.items() for loop in loops}
    moves = {name: f"the set point of {slave}" for name, slave in plan.slaves.items()}
    rows = [
        (
            each.name,
            each.pv,
            each.sp,
            each.op,
            each.valve or moves.get(each.name, "not known"),
            places.get(each.name, ""),
        )
        for each in plan.loops
    ]
    text = "They were found by their names. Check what each moves, and give each valve its real name."
    return [
        Chapter(
            "Each loop", [text], table=Grid(("Loop", "Measurement", "Set point", "Output", "It moves", "Section"), rows)
        )
    ]


def _template(template: Template, descriptions: Mapping[str, str]) -> list[Chapter]:
    first = next(iter(template.family.units))
    return [
        _section(
            f"Section {template.section_name(number)}",
            roles,
            template.layout,
            lambda tag: descriptions.get(tag.replace(UNIT, first), ""),
        )
        for number, roles in enumerate(template.layout.sections)
    ]


def _section(title: str, roles: Roles, layout: Layout, describe: Describe) -> Chapter:
    pairs = [f"{one} and {other} read alike." for one, other in layout.pairs if {one, other} <= {*roles.tags}]
    return Chapter(title, pairs, table=Grid(_HEADS, list(_rows(roles, layout, describe))))


def _rows(roles: Roles, layout: Layout, describe: Describe) -> Iterator[list[Cell | str]]:
    for tag in roles.tags:
        keys = layout.keys.get(tag, {})
        role = ", ".join(
            [words.role(tag, roles), *(f"{each}" if key == "kind" else f"every {each}" for key, each in keys.items())]
        )
        why: Cell | str
        if tag in roles.outputs:
            witnesses, share = layout.witnesses.get(tag, ([], 0))
            why = f"{min(share, 0.99):.0%} of its variance follows from {listing(witnesses)}."
            why = why if share > _WEAK else Cell(why if witnesses else "Only its own past checks it.", Concern.CAUTION)
        elif helped := [each for each in roles.outputs if tag in layout.witnesses.get(each, ([], 0))[0]]:
            why = f"It explains {listing(helped)}."
        else:
            why = "The outputs' changes follow it."
        yield [tag, describe(tag), role, why]
