"""`plantwatch acknowledge`."""

from typing import Any

import click

from agent.cli.alarm_command import alarm_arguments, tell_agent
from agent.monitor.commands import Acknowledge


@click.command("acknowledge")
@alarm_arguments
def command(**arguments: Any) -> None:
    """Say that an alarm has been seen. NAME is its id from `alarms`, its tag, or a section for all of its alarms.

    A running agent takes this within seconds, and a stopped one at its next start. Flags stay as they are.
    """
    tell_agent(Acknowledge, **arguments)
