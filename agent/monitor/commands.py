"""What the monitor can be told."""

from dataclasses import dataclass, field

from agent.monitor.findings import Finding


@dataclass(frozen=True)
class Command:
    section: str
    by: str
    ticket: str = field(default="", kw_only=True)  # comes back with the changes that the command made


@dataclass(frozen=True)
class AlarmCommand(Command):
    alarm: str | None = None  # its id or its subject; None for all of the section's


@dataclass(frozen=True)
class Acknowledge(AlarmCommand):
    pass


@dataclass(frozen=True)
class Shelve(AlarmCommand):
    """Only the alarms that there are. A later fault on another instrument is still annunciated."""

    duration_s: float | None = None  # by default, the section's own


@dataclass(frozen=True)
class Unshelve(AlarmCommand):
    pass


@dataclass(frozen=True)
class Suspend(Command):
    on: bool


@dataclass(frozen=True)
class Remark(Command):
    """Puts a line about the whole section in the journal."""

    event: str
    message: str


@dataclass(frozen=True)
class ApplyFinding(Command):
    """It needs the filters. A section takes each finding once, and its withdrawal once, however often it is told."""

    finding: Finding
