"""What `health`, `history` and `relearn` share: a time, and running from records or from the agent's history."""

import functools
import math
import re
import time
from collections.abc import Sequence
from pathlib import Path

import click

from agent.cli.feedback import load_for_sections
from agent.cli.options import FILE
from agent.commission.exclusions import parse_time
from agent.commission.upkeep.running import Running, from_history, from_record
from agent.config.schema import Section
from agent.durations import parse_duration
from agent.errors import InputError
from agent.records import RecordOptions
from agent.wording import formats


def _time(text: str) -> float:
    """Seconds since 1970, from a time, or from a duration before now."""
    if re.fullmatch(r"[0-9.]+ ?[a-z]+", text.strip()):
        return time.time() - parse_duration(text)
    return parse_time(text.strip()) / 1000


optional_records = click.argument("record_paths", metavar="[RECORD]...", nargs=-1, type=FILE)
since_option = click.option(
    "--since",
    type=_time,
    metavar="TIME",
    help="The start: such as 2024-01-31T14:00, in UTC unless it says; or 30d, before now.",
)
until_option = click.option("--until", type=_time, metavar="TIME", help="The end, written like --since.")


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
