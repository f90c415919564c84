"""`plantwatch shelve`."""

from typing import Any

import click

from agent.cli.alarm_command import alarm_arguments, tell_agent
from agent.config.sections import parse_shelf
from agent.monitor.commands import Shelve


@click.command("shelve")
@alarm_arguments
@click.option("--for", "duration_s", type=parse_shelf, metavar="DURATION", help="From 1m to 7d. Default: shelve_for.")
def command(**arguments: Any) -> None:
    """Silence an alarm for a time. NAME is as for `acknowledge`.

    Flags stay as they are, and a later fault on another instrument still sounds.
    """
    tell_agent(Shelve, **arguments)
