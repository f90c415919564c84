"""An alarm's priority, after ISA-18.2: the tag's own says what is at stake, and the error how soon to act."""

import math

from agent.config.priority import Priority
from agent.config.schema import Tag
from agent.diagnosis.interface import Diagnosis, Kind

SLIGHT, GROSS = (
    2.0,
    4.0,
)  # tolerances: a smaller error is a step below the tag's own, and a larger one a step above


def priority_of(diagnosis: Diagnosis, tag: Tag) -> Priority:
    if diagnosis.kind in (Kind.FROZEN, Kind.BROKEN, Kind.STUCK):
        return tag.priority.raised_by(1)
    if diagnosis.kind in (Kind.SLUGGISH, Kind.SHORT):  # whose sizes are not errors to hold against a tolerance
        return tag.priority
    if not (tolerance := tag.tolerance_at(diagnosis.corrected)) or not math.isfinite(diagnosis.size):
        return tag.priority
    tolerances = abs(diagnosis.size) / tolerance
    return tag.priority.raised_by(1 if tolerances >= GROSS else -1 if tolerances < SLIGHT else 0)
