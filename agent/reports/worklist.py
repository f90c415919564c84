"""The calibration worklist: the report of `health`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from agent.commission.upkeep.health import Examined
from agent.config.schema import Config
from agent.monitor.worklist import NEEDS_WORK, Standing, WorkItem
from agent.reports import work_items
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page, Plot
from agent.reports.plots import TimePlots
from agent.wording import formats

MAX_PLOTS = 12
_URGENT = Standing.FAILED.label, Standing.OUT_OF_TOLERANCE.label


def write_worklist(path: Path, config: Config, examined: Sequence[Examined], items: Sequence[WorkItem]) -> None:
    """`items` come worst first."""
    page = Page("Calibration worklist", f"For {config.path.name}. {' '.join(work_items.notes(examined))}")
    for each in examined:
        own = [item for item in items if item.section == each.section.name]
        concern = max(max(_concern(item), Concern.CAUTION * item.poorly_watched) for item in own)
        page.add(Entry(each.section.name, Concern(concern), work_items.headline(own)), partial(_chapters, each, own))
    page.write(path, work_items.headline(items))


def _concern(item: WorkItem) -> Concern:
    if item.status in _URGENT:
        return Concern.ALARM
    return Concern.CAUTION if item.status in NEEDS_WORK or item.offset is None else Concern.NONE


def _chapters(examined: Examined, items: Sequence[WorkItem]) -> list[Chapter]:
    heads, *rows = work_items.table(items)
    cells: list[list[Cell | str]] = [
        [tag, Cell(status, _concern(item)), *figures, Cell(coverage, Concern(item.poorly_watched))]
        for item, (tag, status, *figures, coverage) in zip(items, rows, strict=True)
    ]
    times = examined.times
    plots = TimePlots((times[:1] * 1000).astype("datetime64[ms]"), 1.0, round(times[-1] - times[0]) + 1)
    tags = examined.section.model.roles.tags
    shown = []
    for item in items[:MAX_PLOTS]:
        offsets, errors = (each[:, tags.index(item.tag)] for each in (examined.offsets, examined.errors))
        if np.isfinite(offsets).any():
            caption = f"{item.tag}{f' ({item.unit})' if item.unit else ''}: {item.status}"
            shown.append(Plot(caption, plots.offset(times - times[0], offsets, errors, item.tolerance)))
    text = ["The band is two standard errors wide on each side. Dashed lines mark the tolerance."]
    if len(items) > MAX_PLOTS:
        text.append(f"The first {MAX_PLOTS} of {formats.plural(len(items), 'tag')} are shown.")
    table = Chapter("Worst first", table=Grid([head.capitalize() for head in heads], cells))
    heads, *rows = work_items.calibrations(items)
    past = Chapter("Past calibrations", table=Grid([head.capitalize() for head in heads], [list(row) for row in rows]))
    return [table, *[past] * bool(rows), *[Chapter("Offsets over time", text, shown)] * bool(shown)]
