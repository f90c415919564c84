"""What off-line commands show on standard error while they work."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path

import click

from agent.commission.columns import on_record
from agent.commission.exclusions import without
from agent.config.schema import Config, Section, refuse_if_all_out
from agent.config.stretches import Stretch
from agent.monitor.findings import Finding
from agent.records import Record, RecordOptions
from agent.records.names import find

_bar_showing = ContextVar("bar_showing", default=False)  # two bars would draw over each other


@contextmanager
def progress_bar(label: str, total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the amount done. Shows nothing unless on a terminal."""
    if not sys.stderr.isatty() or _bar_showing.get():
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(label, total=total)
        _bar_showing.set(True)
        try:
            yield lambda done: bar.update(task, completed=done)
        finally:
            _bar_showing.set(False)


def load_record(
    paths: Sequence[Path],
    reading: RecordOptions,
    tags: Iterable[str] | None = None,
    period_s: float | None = None,
    *,
    optional: bool = False,
) -> Record:
    """Several files as one record, with a progress bar."""
    from agent.records.reader import read_record  # here, so that `check` and `record` work in the small install

    with progress_bar("Reading") as progress:
        return read_record(paths, reading, tags, period_s, progress, optional=optional)


def load_for_sections(
    paths: Sequence[Path], reading: RecordOptions, sections: Sequence[Section], exclusions: Sequence[Stretch] = ()
) -> Record:
    """The sections' tags, at a period that suits them all. Says what the reader mended, and which sections are out."""
    tags = [tag for section in sections for tag in section.columns]
    period_s = math.gcd(*(round(each.period_s * 1000) for each in sections if not each.is_out)) / 1000
    record = without(
        load_record(paths, with_states(reading, sections), tags, period_s or None, optional=True), exclusions
    )
    report_record(record, filter(record.has, tags))
    found = [on_record(each, record) for each in sections]
    refuse_if_all_out(found)
    report_trouble(new for new, old in zip(found, sections, strict=True) if new.trouble != old.trouble)
    return record


def with_states(reading: RecordOptions, sections: Iterable[Section]) -> RecordOptions:
    return replace(reading, states=tuple(tag for section in sections for tag in section.states))


def report_trouble(sections: Iterable[Section]) -> None:
    for section in sections:
        if section.trouble:
            state = "is out" if section.is_out else "runs without its model"
            click.echo(f"Section {section.name} {state}. {section.trouble.message}", file=sys.stderr)
        elif warning := section.ignored_edits:
            click.echo(warning, file=sys.stderr)


def load_findings(path: Path, config: Config, reading: RecordOptions) -> list[Finding]:
    """A table beside a record. It shares the record's zone, date order and decimal mark."""
    from agent.commission.findings.table import read_findings_table

    options = RecordOptions(date_order=reading.date_order, decimal=reading.decimal, timezone=reading.timezone)
    return read_findings_table(path, config, options, lambda note: click.echo(note, file=sys.stderr))


def load_index(path: Path, tags: Sequence[str], reading: RecordOptions) -> dict[str, dict[str, object]]:
    from agent.commission.index import read_index

    return read_index(
        path, tags, RecordOptions(decimal=reading.decimal), lambda note: click.echo(note, file=sys.stderr)
    )


def report_record(record: Record, tags: Iterable[str]) -> None:
    """Says what the reader mended, and which of the tags hold cells that are not numbers."""
    names = dict.fromkeys(record.names[find(tag, record.names, record.path)] for tag in tags)
    counts = [f"{name} {record.bad[name]:,}" for name in names if record.bad.get(name)]
    for note in (*record.notes, *([f"bad samples: {', '.join(counts)}."] if counts else [])):
        click.echo(f"{record.path}: {note}", file=sys.stderr)
