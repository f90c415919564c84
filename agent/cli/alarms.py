"""`plantwatch alarms`."""

import csv
import io
import json
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from agent.cli.options import since_option, state_dir_option, until_option
from agent.cli.tables import aligned
from agent.commission.findings.episodes import Episode, episodes
from agent.commission.findings.summary import Summary, summarise
from agent.config.loader import load_config
from agent.config.schema import Config
from agent.errors import InputError, suggest
from agent.reports import past_alarms
from agent.runtime.store.findings_file import read_findings
from agent.runtime.store.journal import MOST_ROWS
from agent.runtime.store.journal_file import COLUMNS, read_journal
from agent.wording.formats import iso, spreadsheet_text

LISTED = 50
JSON_VERSION = 1
_TIMES = ("time", "onset", "shelved_until", "ended")

Row = Mapping[str, Any]


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--section", metavar="NAME", help="Only this section's.")
@click.option("--tag", metavar="NAME", help="Only those that name this tag.")
@since_option
@until_option
@click.option(
    "--last",
    type=click.IntRange(1, MOST_ROWS),
    metavar="N",
    help=f"The latest N. Default: {LISTED} entries, or all with another option.",
)
@click.option("--after", type=click.IntRange(0, 2**62), metavar="SEQUENCE", help="Only entries after this one.")
@click.option("--csv", "as_csv", is_flag=True, help="Print the entries as CSV, with every column.")
@click.option("--json", "as_json", is_flag=True, help="Print each alarm, or the summary, as JSON.")
@click.option("--summary", is_flag=True, help="Print how many alarms there were, and how right they proved.")
@state_dir_option
def command(
    config_path: Path,
    section: str | None,
    tag: str | None,
    since: float | None,
    until: float | None,
    last: int | None,
    after: int | None,
    as_csv: bool,
    as_json: bool,
    summary: bool,
    state_dir: Path | None,
) -> None:
    """List the journal's entries, and then each alarm with its end and outcome.

    It works while the agent runs. Times are UTC. The journal keeps the latest 200,000 entries, and 50,000 more of
    blindness. To follow it, give --after the last `sequence` that --csv gave you.
    """
    if as_csv and (as_json or summary):
        raise InputError("--csv prints the entries. Leave it out, or leave out --json and --summary.")
    start, end = -math.inf if since is None else since, math.inf if until is None else until
    if start >= end:
        raise InputError("--since must come before --until.")
    config = _config(config_path, state_dir)
    journal = read_journal(config.state_dir, after=after or 0)
    findings = read_findings(config.finding_folders, lambda trouble: click.echo(trouble, err=True))
    known = episodes(journal, findings, lambda name: config.sections[name].period_s if name in config.sections else 0)
    names = set[str]().union(*(each.suspects for each in known), *(each.suspects for each in config.sections.values()))
    if tag and config.sections and tag not in {*names, *config.tags}:
        raise InputError(f"{tag!r} is no tag of {config_path}, nor of its journal. {suggest(tag, sorted(names))}")
    rows = [
        row
        for row in journal
        if section in (None, row["section"])
        and (not tag or tag in (row["subject"], *(row["suspects"] or "").split("|")))
        if start <= row["time"] < end
    ]
    chosen = _raised_in(rows, known)
    if summary:
        answering = {each.finding.id for each in known if each.finding}
        start, end = max(start, min((row["time"] for row in journal), default=time.time())), min(end, time.time())
        sections = [each for each in config.sections.values() if section in (None, each.name)]
        others = [each for each in findings if each.id not in answering and each.withdrawn is None]
        others = [each for each in others if start <= each.time < end and tag in (None, each.tag)]
        others = [each for each in others if any(map(each.concerns, sections))]
        _print_summary(summarise(chosen, others, config.tags, start, end), as_json=as_json)
    elif as_json:
        listed = [past_alarms.data(each) for each in chosen[-(last or 0) :]]
        click.echo(json.dumps({"version": JSON_VERSION, "alarms": listed}, indent=2))
    elif as_csv:
        _print_csv(rows[-(last or 0) :], known)
    else:
        narrowed = (tag, since, until, after) != (None,) * 4
        _print_entries(rows[-(last or (0 if narrowed else LISTED)) :], known, section, narrowed=narrowed)


def line_of(row: Row) -> str:
    line = "{time}  {section}  {event:<11}  {state:<14}  {by:<5}  {message}".format_map(_dated(row))
    return _printable(line + (f"  [{row['alarm']}]" if row.get("alarm") else ""))


def _config(path: Path, state_dir: Path | None) -> Config:
    """A journal that is named can be read without a config that loads."""
    try:
        return load_config(path).in_folder(state_dir)
    except InputError:
        if state_dir is None:
            raise
        return Config(path, None, state_dir, {}, {}, {})


def _raised_in(rows: Iterable[Row], known: Sequence[Episode]) -> list[Episode]:
    """Those with an entry among the rows, but not those that were raised before them all."""
    rows = list(rows)
    ids, first = {row.get("alarm") or row["id"] for row in rows}, min((row["time"] for row in rows), default=0)
    return [
        each
        for each in known
        if any((row.get("alarm") or row["id"]) in ids and row["time"] >= first for row in each.raises)
    ]


def _print_entries(rows: Sequence[Row], known: Sequence[Episode], section: str | None, *, narrowed: bool) -> None:
    for row in rows:
        click.echo(line_of(row))
    if raised := _raised_in(rows, known):
        click.echo(f"{len(raised):,} alarm{'s were' if len(raised) > 1 else ' was'} raised in these entries.")
        click.echo("\n".join(map(_printable, aligned(past_alarms.table(raised), indent=2))))
    if not rows:
        which = " that match" if narrowed else f" for a section called {section!r}" if section else ""
        click.echo(f"The journal has no alarms{which}.")


def _print_csv(rows: Sequence[Row], known: Sequence[Episode]) -> None:
    endings = {
        row.get("alarm"): {"ended": each.ended, "outcome": each.finding and each.finding.outcome.value}
        for each in known
        for row in each.raises
        if row.get("alarm")
    }
    columns, text = (*COLUMNS, "ended", "outcome"), io.StringIO()
    dated = (_dated({**row, **endings.get(row.get("alarm"), {})}) for row in rows)
    cells = (
        [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in map(row.get, columns)] for row in dated
    )
    csv.writer(text).writerows([columns, *cells])
    click.echo(text.getvalue().encode(), nl=False)


def _print_summary(summary: Summary, *, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps({"version": JSON_VERSION, **asdict(summary)}, indent=2))
        return
    offenders = ["", *aligned(past_alarms.offenders(summary))] if summary.worst_offenders else []
    click.echo("\n".join(map(_printable, (*aligned(list(past_alarms.figures(summary))), *offenders))))


def _printable(line: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def _dated(row: Row) -> dict[str, Any]:
    return {**row, **{key: iso(row[key], "milliseconds") for key in _TIMES if row.get(key) is not None}}
