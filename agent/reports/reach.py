"""What can be detected and told apart: the report of `check`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

from agent.commission.check import ALIKE_DEG, Reach, explanation, reach
from agent.commission.provenance import in_words
from agent.config.schema import Config, Section, Tag
from agent.reports import words
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page
from agent.wording import formats

MATRIX_UP_TO = 16  # suspects; a wider table would not fit a sheet of paper
_MAX_GROUPS = 3


def write_check_report(path: Path, config: Config, sections: Sequence[Section]) -> None:
    """The page of `check`."""
    page = Page("What can be detected", f"Worked out from the models of {config.path.name}. It uses no live reading.")
    for section in sections:
        page.add(reach_entry(section), partial(reach_chapters, section, config.tags))
    page.write(path, f"{coverage(sections)} set up for checking.{limits(page)}")


def coverage(sections: Sequence[Section]) -> str:
    count = len({tag for section in sections for tag in section.model.roles.tags})
    verb = "is" if count == 1 else "are"
    return f"{formats.plural(count, 'instrument')} in {formats.plural(len(sections), 'section')} {verb}"


def limits(page: Page) -> str:
    if any(entry.concern for entry in page.entries):
        return " Some faults cannot be seen or told apart: see below."
    return ""


def reach_entry(section: Section) -> Entry:
    lines = [
        f"{formats.plural(len(section.model.roles.tags), 'instrument')}, read every {formats.span(section.period_s)}."
    ]
    if (found := reach(section)) is None:
        return Entry(section.name, Concern.NONE, f"{lines[0]} {_no_figures(section)}")
    if unseen := [name for name, size in found.detectable.items() if not math.isfinite(size)]:
        lines.append(f"Nothing checks {formats.listing(unseen)}.")
    for group in found.groups[:_MAX_GROUPS]:
        lines.append(f"Slow faults on {formats.listing(group.suspects)} look alike.")
    if len(found.groups) > _MAX_GROUPS:
        lines.append(f"So do those in {formats.plural(len(found.groups) - _MAX_GROUPS, 'more group')}.")
    if not unseen and not found.groups:
        lines.append("A fault on any one can be detected, and told from the others.")
    return Entry(section.name, Concern.CAUTION if unseen or found.groups else Concern.NONE, " ".join(lines))


def reach_chapters(section: Section, tags: Mapping[str, Tag]) -> list[Chapter]:
    if (found := reach(section)) is None:
        return [
            Chapter(
                "Smallest detectable faults",
                [_no_figures(section), *words.coverage(section, tags), *explanation(section)],
            )
        ]
    text = "A sudden error of this size is found about nine times in ten. A slow drift must grow larger first."
    sizes = Grid(("Name", "Role", "What is noticed", "Could be mistaken for"), list(_sizes(section, tags, found)))
    about = [in_words(section.fitted or section.model), *(explanation(section) if section.known else ())]
    chapters = [Chapter("Smallest detectable faults", [text, *words.coverage(section, tags), *about], table=sizes)]
    return [*chapters, _isolability(found.angles_deg)] if len(found.angles_deg) > 1 else chapters


def _no_figures(section: Section) -> str:
    if section.fitted is None:
        return "It has no model, and is checked by its relations and loops alone."
    return f"The method '{section.method}' does not work out detectable sizes."


def _sizes(section: Section, tags: Mapping[str, Tag], found: Reach) -> Iterator[list[Cell | str]]:
    for name, size in found.detectable.items():
        role = words.role(name, section.fitted.roles if section.fitted else section.model.roles)
        label = tags[name].label if name in tags else name
        if not math.isfinite(size):
            yield [label, role, Cell("Nothing checks it", Concern.CAUTION), ""]
            continue
        what = "An error" if name in section.model.roles.tags else "A change"
        noticed = f"{what} of {formats.amount(formats.rounded(size), section.unit(name, tags))} or more"
        alike = [other for other, degrees in found.angles_deg[name].items() if other != name and degrees < ALIKE_DEG]
        yield [label, role, noticed, Cell(formats.listing(alike), Concern.CAUTION) if alike else "none"]


def _isolability(angles: Mapping[str, Mapping[str, float]]) -> Chapter:
    text = [
        "How different two lasting faults look, in degrees: 90 is unmistakable and 0 is the same. "
        f"Below {ALIKE_DEG:g}, a slow fault on one may be blamed on the other."
    ]
    names = list(angles)
    if len(names) > MATRIX_UP_TO:
        text.append(f"Of {len(names)}, the {MATRIX_UP_TO} that are hardest to tell apart are shown.")
        names.sort(key=lambda one: min(degrees for other, degrees in angles[one].items() if other != one))
        del names[MATRIX_UP_TO:]

    def cell(degrees: float) -> Cell:
        return Cell(formats.degrees(degrees), Concern.CAUTION if degrees < ALIKE_DEG else Concern.NONE)

    rows: list[list[Cell | str]] = [
        [f"{i}. {one}", *("" if one == other else cell(angles[one][other]) for other in names)]
        for i, one in enumerate(names, 1)
    ]
    heads = ["", *(str(i + 1) for i in range(len(names)))]
    return Chapter("Which faults can be told apart", text, table=Grid(heads, rows, matrix=True))
