"""The commands that need files or processes. `submit` takes them along with the monitor's own."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from agent.monitor.commands import Command
from agent.monitor.findings import Finding


@dataclass(frozen=True)
class Reload:
    """Read the config and its models again."""


@dataclass(frozen=True)
class SwapModels:
    """Read these sections' models again, and take their recent running as normal."""

    sections: frozenset[str]


@dataclass(frozen=True)
class Relearn(Command):
    """Fit a model on which the running since the oldest active alarm is normal."""


@dataclass(frozen=True)
class EnterFinding:
    """Store a finding or its withdrawal, and then apply it. The result raises InputError if it cannot be stored."""

    finding: Finding


AgentCommand = Command | EnterFinding | Reload | SwapModels
Submit = Callable[[AgentCommand], Awaitable[bool]]
"""Takes the command at once. The result, which nobody need await, says whether it changed anything."""
