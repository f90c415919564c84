"""What `health`, `history` and `relearn` share: running from records or from the agent's history."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path

import click

from agent.cli.feedback import load_for_sections
from agent.cli.options import FILE
from agent.commission.upkeep.running import Running, from_history, from_record
from agent.config.schema import Section
from agent.errors import InputError
from agent.records import RecordOptions
from agent.wording import formats

optional_records = click.argument("record_paths", metavar="[RECORD]...", nargs=-1, type=FILE)


def load_running(
    paths: Sequence[Path],
    reading: RecordOptions,
    sections: Sequence[Section],
    state_dir: Path,
    since: float | None,
    until: float | None,
    *,
    suspended: bool = False,
) -> dict[str, Running]:
    """By section. One without a reading in that time is named and left out, and a refusal comes if all are."""
    limits = -math.inf if since is None else since, math.inf if until is None else until
    if paths:
        record = load_for_sections(paths, reading, sections)
        runs = {each.name: from_record(record, each).between(*limits) for each in sections}
    else:
        given = limits, functools.partial(click.echo, err=True), max(each.period_s for each in sections)
        runs = {each.name: from_history(state_dir, each, *given, suspended=suspended) for each in sections}
    if empty := [name for name, running in runs.items() if not running.read]:
        lack = f"{paths[0] if paths else f'The history in {state_dir}'} has no reading for {formats.listing(empty)}"
        if len(empty) == len(runs):
            raise InputError(f"{lack} in that time. Check --since and --until." if since or until else f"{lack} yet.")
        click.echo(f"{lack}.", err=True)
    return {name: running for name, running in runs.items() if running.read}
