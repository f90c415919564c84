"""`plantwatch history`."""

from pathlib import Path

import click

from agent.cli.options import (
    chosen_sections,
    config_argument,
    sections_option,
    since_option,
    state_dir_option,
    until_option,
)
from agent.cli.upkeep_options import load_running
from agent.commission.upkeep.export import write_record
from agent.config.loader import load_config
from agent.errors import InputError
from agent.records import RecordOptions


@click.command("history")
@config_argument
@click.option(
    "--out",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.csv",
    help="The record to write.",
)
@click.option("--force", is_flag=True, help="Replace that file if it is there already.")
@since_option
@until_option
@sections_option
@state_dir_option
def command(
    config_path: Path,
    out: Path,
    force: bool,
    since: float | None,
    until: float | None,
    section_names: tuple[str, ...],
    state_dir: Path | None,
) -> None:
    """Export what the agent has read as a record, for `replay`, `fit` or a spreadsheet."""
    config = load_config(config_path)
    if out.suffix.lower() != ".csv" or (out.exists() and not force):
        raise InputError(f"{out}: give the name of a new .csv file, or replace one with --force.")
    sections = chosen_sections(config, section_names)
    runs = load_running((), RecordOptions(), sections, state_dir or config.state_dir, since, until, suspended=True)
    rows = write_record(out, [each for each in sections if each.name in runs], runs)
    click.echo(f"Wrote {rows:,} rows to {out}.")
