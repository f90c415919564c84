"""What was learnt, and how it sits on its own record: the report of `fit`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from agent.commission.replay import replay
from agent.config.loader import load_config
from agent.config.schema import Section, Tag
from agent.records import Record
from agent.records.names import find
from agent.reports.history import Story
from agent.reports.page import Chapter, Page
from agent.reports.reach import coverage, limits, reach_chapters, reach_entry
from agent.wording import formats

SHOWN_SAMPLES = 10_000


def write_fit_report(path: Path, config_path: Path, record: Record, notes: Mapping[str, Sequence[str]]) -> None:
    """`notes` holds the remarks of each fitted section, by its name."""
    config = load_config(config_path)
    sections = [config.sections[name] for name in notes]
    page = Page("What was learnt from normal running", f"Fitted to {record.path.name}.")
    for section in sections:
        page.add(reach_entry(section), partial(training_chapters, section, config.tags, record, notes[section.name]))
    modelled = {find(tag, record.names, record.path) for section in sections for tag in section.columns}
    others = [name for i, name in enumerate(record.names) if i not in modelled]
    left_out = f" In the record, but not checked: {formats.listing(others)}." if others else ""
    page.write(path, f"{coverage(sections)} now modelled.{left_out}{limits(page)}")


def training_chapters(section: Section, tags: Mapping[str, Tag], record: Record, notes: Sequence[str]) -> list[Chapter]:
    record = record.at_period(section.period_s)
    shown = _fullest_stretch(record, section.columns)
    [(_, [history])] = replay([section], tags, [shown], traced=True)
    story = Story(history, tags)
    text = [
        story.summary(),
        "The model has seen these readings, so they flatter it. Only a later record is a fair test.",
    ]
    if len(shown.times) < len(record.times):
        text.append(f"This is the fullest stretch of {len(shown.times):,} samples, out of {len(record.times):,}.")
    return [
        *reach_chapters(section, tags),
        *([Chapter("Notes from the fit", notes)] if notes else []),
        Chapter("The training record, replayed", text),
        *story.chapters(),
    ]


def _fullest_stretch(record: Record, names: Sequence[str]) -> Record:
    if len(record.times) <= SHOWN_SAMPLES:
        return record
    good = np.r_[0, np.isfinite(record.columns(names)).sum(axis=1).cumsum()]
    first = int((good[SHOWN_SAMPLES:] - good[:-SHOWN_SAMPLES]).argmax())
    part = slice(first, first + SHOWN_SAMPLES)
    return replace(record, times=record.times[part], values=record.values[part])
