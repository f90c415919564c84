"""Says in a model file what it was made from."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.metadata import version

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.diagnosis.provenance import Provenance
from agent.records import Record
from agent.wording.formats import format_times, visible


def restamped(
    model: SectionModel, command: str, files: Sequence[str], record: Record, values: Array | None = None
) -> SectionModel:
    """`values` are those of the record that it was made from, if not all. What `fit` went by is kept."""
    read = np.flatnonzero(~np.isnan(record.values if values is None else values).all(axis=1))
    start, end = format_times(record.times[read[[0, -1]]])
    plan, data = (model.provenance.plan, model.provenance.data) if model.provenance else ("", "")
    made = command, version("plantwatch"), tuple(map(visible, files))
    return replace(model, provenance=Provenance(*made, start, end, len(read), model.planned, plan, data))


def in_words(model: SectionModel) -> str:
    if (known := model.provenance) is None:
        return f"Model {model.id} does not say what it was made from."
    source = ", ".join(known.files) or "the agent's history"
    made = f"Model {model.id}: `{known.command}` of plantwatch {known.version}, on {source}"
    return visible(f"{made}, from {known.start} to {known.end} ({known.rows:,} rows).")
