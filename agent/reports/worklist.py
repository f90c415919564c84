"""The calibration worklist: the report of `health`."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from agent.commission.upkeep.health import Examined
from agent.config.schema import Config
from agent.monitor.worklist import NEEDS_WORK, Standing, WorkItem
from agent.reports import work_items
from agent.reports.page import Cell, Chapter, Concern, Grid, Page, Plot
from agent.reports.plots import TimePlots
from agent.wording import formats
from agent.wording import worklist as words

MAX_PLOTS = 12
MAX_ROWS = 1000
_URGENT = Standing.FAILED.label, Standing.OUT_OF_TOLERANCE.label, Standing.IN_ALARM.label


def write_worklist(path: Path, config: Config, examined: Sequence[Examined], items: Sequence[WorkItem]) -> None:
    """`items` come worst first, across all the sections."""
    page = Page("Calibration worklist", f"For {config.path.name}. {' '.join(work_items.notes(examined))}")
    listed = items[:MAX_ROWS]
    heads, *rows = work_items.table(items)[: MAX_ROWS + 1]
    cells: list[list[Cell | str]] = [
        [tag, Cell(status, _concern(item)), *figures, Cell(coverage, Concern(item.poorly_watched))]
        for item, (tag, status, *figures, coverage) in zip(listed, rows, strict=True)
    ]
    left_out = [f"The first {MAX_ROWS:,} of {len(items):,} are listed. `--csv` gives them all."]
    page.lead.append(Chapter("Worst first", left_out * (len(items) > MAX_ROWS), table=Grid(_titles(heads), cells)))
    heads, *rows = work_items.calibrations(listed)
    if rows:
        page.lead.append(Chapter("Past calibrations", table=Grid(_titles(heads), rows)))
    if plots := list(islice(_plots(examined, items), MAX_PLOTS)):
        text = ["The band is two standard errors wide on each side. Dashed lines mark the tolerance."]
        if len(items) > len(plots):
            text.append(f"The worst {len(plots)} of {formats.plural(len(items), 'tag')} are shown.")
        page.lead.append(Chapter("Offsets over time", text, plots))
    page.write(path, work_items.headline(items), max(map(_concern, items), default=Concern.NONE))


def _titles(heads: Sequence[str]) -> list[str]:
    return [head.capitalize() for head in heads]


def _concern(item: WorkItem) -> Concern:
    if item.status in _URGENT:
        return Concern.ALARM
    return Concern.CAUTION if item.status in NEEDS_WORK or item.offset is None else Concern.NONE


def _plots(examined: Sequence[Examined], items: Sequence[WorkItem]) -> Iterator[Plot]:
    by_name = {each.section.name: each for each in examined}
    for item in items:
        own = by_name[item.section]
        times, column = own.times, own.section.model.roles.tags.index(item.tag)
        if np.isfinite(offsets := own.offsets[:, column]).any():
            plots = TimePlots((times[:1] * 1000).astype("datetime64[ms]"), 1.0, round(times[-1] - times[0]) + 1)
            name = f"{item.tag}{f' ({item.unit})' if item.unit else ''}{f' in {item.section}' * (len(by_name) > 1)}"
            drawn = plots.offset(times - times[0], offsets, own.errors[:, column], item.tolerance)
            yield Plot(f"{name}: {words.status(item._asdict())}", drawn)
