"""What a model was made from."""

from dataclasses import dataclass

from agent.diagnosis.interface import Roles


@dataclass(frozen=True)
class Provenance:
    """Times are ISO 8601. It has no date of its own, so that the same fit gives the same file."""

    command: str  # `fit`, `calibrate` or `relearn`: the last that changed it
    version: str  # of plantwatch
    files: tuple[str, ...]  # the records' names
    start: str
    end: str
    rows: int  # that had a reading
    roles: Roles  # as they were asked for
    plan: str = ""  # a hash of the section's keys that `fit` went by
    data: str = ""  # and one of its readings
