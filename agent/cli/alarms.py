"""`plantwatch alarms`."""

import csv
import io
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from agent.cli.options import state_dir_option
from agent.config.loader import load_config
from agent.runtime.store.journal import MOST_ROWS
from agent.runtime.store.journal_file import COLUMNS, read_journal
from agent.wording.formats import spreadsheet_text

LISTED = 50
_TIMES = ("time", "onset", "shelved_until")


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--section", metavar="NAME", help="Only this section's.")
@click.option(
    "--last", type=click.IntRange(1, MOST_ROWS), metavar="N", help=f"The latest N. Default: {LISTED}, or all as CSV."
)
@click.option("--after", type=click.IntRange(0, 2**62), metavar="SEQUENCE", help="Only entries after this one.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, with every column.")
@state_dir_option
def command(
    config_path: Path, section: str | None, last: int | None, after: int | None, as_csv: bool, state_dir: Path | None
) -> None:
    """List or export the alarm journal.

    It works while the agent runs. Times are UTC. The journal keeps the latest 200,000 entries, and 50,000 more of
    blindness. To follow it, give --after the last `sequence` that --csv gave you.
    """
    state_dir = state_dir or load_config(config_path).state_dir
    rows = read_journal(state_dir, section, last or (None if as_csv or after is not None else LISTED), after or 0)
    if as_csv:
        text = io.StringIO()
        cells = (
            [spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in map(_dated(row).get, COLUMNS)]
            for row in rows
        )
        csv.writer(text).writerows([COLUMNS, *cells])
        click.echo(text.getvalue().encode(), nl=False)
        return
    for row in rows:
        click.echo(line_of(row))
    if raised := sum(row["event"] == "raise" for row in rows):
        click.echo(f"{raised:,} alarm{'s were' if raised > 1 else ' was'} raised in these entries.")
    if not rows:
        click.echo(f"The journal has no alarms{f' for a section called {section!r}' if section else ''}.")


def line_of(row: Mapping[str, Any]) -> str:
    line = "{time}  {section}  {event:<11}  {state:<14}  {by:<5}  {message}".format_map(_dated(row))
    line += f"  [{row['alarm']}]" if row.get("alarm") else ""
    return "".join(letter if letter.isprintable() else "?" for letter in line)


def _dated(row: Mapping[str, Any]) -> dict[str, Any]:
    times = {key: datetime.fromtimestamp(row[key], UTC) for key in _TIMES if row[key] is not None}
    return {**row, **{key: f"{time:%Y-%m-%dT%H:%M:%S.%f}"[:-3] + "Z" for key, time in times.items()}}
