"""`plantwatch shelve`."""

from typing import Any

import click

from agent.cli.alarm_command import alarm_arguments, tell_agent
from agent.config.sections import SHELVE_LIMITS_S
from agent.durations import parse_duration
from agent.monitor.commands import Shelve


def _duration(text: str) -> float:
    if not SHELVE_LIMITS_S[0] <= (seconds := parse_duration(text)) <= SHELVE_LIMITS_S[1]:
        raise ValueError("give a time from 1m to 7d")
    return seconds


@click.command("shelve")
@alarm_arguments
@click.option("--for", "duration_s", type=_duration, metavar="DURATION", help="From 1m to 7d. Default: shelve_for.")
def command(**arguments: Any) -> None:
    """Silence an alarm for a time. NAME is as for `acknowledge`.

    Flags stay as they are, and a later fault on another instrument still sounds.
    """
    tell_agent(Shelve, **arguments)
