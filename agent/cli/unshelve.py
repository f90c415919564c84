"""`plantwatch unshelve`."""

from typing import Any

import click

from agent.cli.alarm_command import alarm_arguments, tell_agent
from agent.monitor.commands import Unshelve


@click.command("unshelve")
@alarm_arguments
def command(**arguments: Any) -> None:
    """End the shelving of an alarm, which sounds again if it is still active. NAME is as for `acknowledge`."""
    tell_agent(Unshelve, **arguments)
