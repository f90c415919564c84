"""`plantwatch finding`."""

import contextlib
import csv
import functools
import io
import os
import time
import uuid
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from agent.cli.options import FILE, by_option, config_argument, moment, state_dir_option, table_options, user_name
from agent.commission.findings.entry import Entry
from agent.commission.findings.names import Names
from agent.config.loader import load_config
from agent.config.schema import Config
from agent.errors import InputError, as_input_error, suggest
from agent.monitor.findings import Finding, Outcome, parse_error, parse_note
from agent.records import RecordOptions
from agent.runtime.store.findings_file import read_findings
from agent.runtime.store.journal_file import FILE_NAME, read_journal
from agent.wording.formats import iso, plural, spreadsheet_text, utc

_AHEAD_S = 300.0  # by which another clock may lead this one
_tell = functools.partial(click.echo, err=True)


@click.command("finding")
@config_argument
@click.argument("name", required=False)
@click.option("--outcome", type=click.Choice([each.value for each in Outcome]), help="What was found, or done.")
@click.option(
    "--at", type=moment, metavar="TIME", help="When, if earlier: such as 2024-01-31T14:00Z, or 2d before now."
)
@click.option(
    "--as-found", type=parse_error, metavar="X", help="Reading less truth before the work, in the tag's unit."
)
@click.option("--as-left", type=parse_error, metavar="X", help="The same after it.")
@by_option
@click.option("--note", type=parse_note, metavar="TEXT", help="Such as the work order's number.")
@click.option("--withdraw", metavar="ID", help="Undo the finding with this id.")
@click.option("--import", "import_path", type=FILE, metavar="FILE", help="Enter the rows of a table that are new.")
@click.option("--list", "listing", is_flag=True, help="Print every finding, as a table for `replay --findings`.")
@state_dir_option
@table_options
def command(
    config_path: Path,
    name: str | None,
    withdraw: str | None,
    import_path: Path | None,
    listing: bool,
    state_dir: Path | None,
    reading: RecordOptions,
    **details: Any,
) -> None:
    """Record what was found on the tag NAME, or on a section for `process-changed`, and print the finding's id.

    A running agent acts on it within seconds, and a stopped one at its next start. Findings are kept for good.
    """
    given = {key: value for key, value in details.items() if value is not None}
    if [name, withdraw, import_path, listing or None].count(None) != 3 or (not name and given.keys() - {"by"}):
        raise click.UsageError("Give NAME with --outcome, or else one of --withdraw, --import and --list.")
    config = load_config(config_path).in_folder(state_dir or _agents_folder())
    known = {each.id: each for each in read_findings(config.finding_folders, _tell)}
    if listing:
        click.echo(_table(config, list(known.values())).encode(), nl=False)
        return
    if import_path:
        from agent.commission.findings.table import read_findings_table

        rows, now = read_findings_table(import_path, config, reading, _tell), time.time()
        for each in rows:
            _require_past(each.time, f"{import_path}: the row for {each.tag or each.section}")
        new = [replace(each, entered=now, imported=True) for each in rows if each.id not in known]
        Entry(config, new, _tell).write()
        click.echo(f"{plural(len(new), 'finding')} entered, and {len(rows) - len(new):,} known already.")
        return
    finding = _new(config, name, given) if name else _withdrawn(known, (withdraw or "").strip())
    entry = Entry(config, [finding], _tell)
    entry.write()
    click.echo(finding.id)
    entry.report([*(each for each in known.values() if each.id != finding.id), finding])


def _agents_folder() -> Path | None:
    """In the agent's container, its own variable says where that is."""
    folder = Path(os.environ.get("STATE_DIRECTORY", "").split(":")[0])
    return folder if folder.parts and (folder / FILE_NAME).exists() else None


def _new(config: Config, name: str, given: dict[str, Any]) -> Finding:
    if "outcome" not in given:
        raise click.UsageError(f"Say what was found, with --outcome {'|'.join(Outcome)}.")
    outcome, names, now = Outcome(given.pop("outcome")), Names(config), time.time()
    section = name if outcome == Outcome.PROCESS_CHANGED and name in config.sections else ""
    with as_input_error():
        if (tag := "" if section else names.tag(name)) is None:
            if outcome == Outcome.PROCESS_CHANGED:
                names.check(name, "", outcome)
            raise ValueError(names.unknown(name))
        names.check(section, tag, outcome)
    _require_past(at := given.pop("at", now), "--at")
    return Finding(uuid.uuid4().hex[:12], min(at, now), now, section, tag, outcome, **{"by": user_name(), **given})


def _require_past(at: float, what: str) -> None:
    if not 0 <= at <= time.time() + _AHEAD_S:
        when = "before 1970" if at < 0 else f"in the future, since it is now {utc(time.time())}"
        raise InputError(f"{what} is {when}. A time is in UTC unless it names its zone, as in 2024-01-31T14:00+01:00.")


def _withdrawn(known: dict[str, Finding], key: str) -> Finding:
    if key not in known:
        near = suggest(key, known) if known else "Give the agent's --state-dir."
        raise InputError(f"No finding has the id {key!r:.40}. {near} `--list` shows them all.")
    if (withdrawn := known[key].withdrawn) is not None:
        raise InputError(f"The finding {key} was withdrawn already, at {utc(withdrawn)}.")
    return replace(known[key], withdrawn=time.time())


def _table(config: Config, findings: Sequence[Finding]) -> str:
    """`entered` and `withdrawn` are when the agent acted, where its journal still says."""
    acted: dict[tuple[str, str], float] = {}
    with contextlib.suppress(InputError):
        for row in reversed(read_journal(config.state_dir)):
            acted[row.get("finding") or "", row["event"]] = row["time"]
    text = io.StringIO()
    writer = csv.DictWriter(text, [each.name for each in fields(Finding)])
    writer.writeheader()
    for each in findings:
        times = {"time": each.time, "entered": acted.get((each.id, "finding"), each.entered)}
        times |= {} if each.withdrawn is None else {"withdrawn": acted.get((each.id, "retract"), each.withdrawn)}
        cells = {key: spreadsheet_text(cell) if isinstance(cell, str) else cell for key, cell in vars(each).items()}
        writer.writerow(
            cells | {key: iso(at, "milliseconds") for key, at in times.items()} | {"imported": +each.imported}
        )
    return text.getvalue()
