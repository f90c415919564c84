"""The model against the data: the report of `calibrate`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from agent.commission.calibration import EquationFit
from agent.config.schema import Section, Tag
from agent.records import Record
from agent.reports import equation_fit as words
from agent.reports.fit import training_chapters
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page, Plot
from agent.reports.plots import TimePlots
from agent.reports.reach import reach_entry

MAX_PLOTS = 12


def write_calibration_report(
    path: Path, sections: Sequence[Section], tags: Mapping[str, Tag], record: Record, fits: Mapping[Path, EquationFit]
) -> None:
    """A section without a design for its method, whose calibration has failed, has only its equations shown."""
    page, warnings = Page("The models against the record", f"Calibrated on {record.path.name}."), []
    for section in sections:
        if fit := fits.get(section.model_path.resolve()):
            warnings += [section.name] * bool(words.warning(fit))
            entry = Entry(section.name, Concern.CAUTION if words.warning(fit) else Concern.NONE, words.verdict(fit))
            page.add(entry, partial(_chapters, fit, tags, record))
        elif section.method in section.model.designs:
            page.add(reach_entry(section), partial(training_chapters, section, tags, record, ()))
    page.write(
        path,
        f"Look at the equations of {', '.join(warnings)}." if warnings else "No equations are at odds with the record.",
    )


def _chapters(fit: EquationFit, tags: Mapping[str, Tag], record: Record) -> list[Chapter]:
    section, adequacy = fit.section, fit.adequacy
    plots, outputs = (
        TimePlots(record.at_period(section.period_s).times, section.period_s),
        (section.fitted or section.model).roles.outputs,
    )
    drawn = []
    for column in np.argsort(~adequacy.much_worse, kind="stable")[:MAX_PLOTS]:
        tag, measured = outputs[column], adequacy.readings[:, column]
        about = fit.equations.measurements[tag].description or (tags[tag].description if tag in tags else "")
        caption = ", ".join(filter(None, (tag, section.unit(tag, tags), about)))
        drawn.append(
            Plot(caption, plots.trend(measured, adequacy.by_equations[:, column], np.zeros(len(measured), bool)))
        )
    text = [
        "Expected is what the equations give from the inputs alone. Now and then their states are corrected by the "
        "readings, so a wrong model shows as a saw-tooth or an offset. Of a long record, only some stretches are run."
    ]
    return [
        *[Chapter("Parameters", list(words.remarks(fit)), table=_grid(words.parameters(fit)))] * bool(fit.estimates),
        Chapter("Predictions", [words.about_predictions(fit)], table=_grid(words.predictions(fit))),
        Chapter("Measured against expected", text, drawn),
    ]


def _grid(table: words.Table) -> Grid:
    heads, *rows = table
    cells: list[list[Cell | str]] = [[*figures, Cell(remark, Concern(bool(remark)))] for *figures, remark in rows]
    return Grid([each.capitalize() for each in heads], cells)
