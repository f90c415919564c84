"""Reads a fault's step response from a CSV file that the user's own simulator wrote."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from agent.config.model_file import MAX_RESPONSE_SAMPLES, ModelFile
from agent.diagnosis.interface import Array
from agent.errors import InputError, suggest
from agent.files import read_text

METHOD = "wiener"
_MAX_MB = 20


@dataclass(frozen=True, eq=False)
class StepResponse:
    path: Path  # its stem names the fault
    seconds: Array  # since the step
    changes: Mapping[str, Array]  # by tag, from the first row


def read_step_responses(paths: Sequence[Path], methods: Sequence[str], tags: Sequence[str]) -> list[StepResponse]:
    """`methods` and `tags` are those of the sections in hand."""
    if paths and METHOD not in methods:
        raise InputError(f"--step-response is for the method {METHOD}. Choose that method, or leave the flag out.")
    if len({path.stem for path in paths}) < len(paths):
        raise InputError("Two step responses have one file name, and so would name one fault. Rename one.")
    return [_read(path, tags) for path in paths]


def with_step_responses(model: ModelFile, responses: Sequence[StepResponse]) -> ModelFile:
    """Adds those that move a tag of the model, at its period."""
    added = {}
    for each in responses:
        count = min(math.ceil(min(each.seconds[-1] / model.period_s, 1e9)) + 1, MAX_RESPONSE_SAMPLES)
        times = np.arange(count) * model.period_s
        moved = [tag for tag in model.roles.tags if tag in each.changes and each.changes[tag].any()]
        if moved:
            added[each.path.stem] = {tag: np.interp(times, each.seconds, each.changes[tag]) for tag in moved}
    return replace(model, step_responses={**model.step_responses, **added})


def _read(path: Path, tags: Sequence[str]) -> StepResponse:
    reader = csv.reader(io.StringIO(read_text(path, _MAX_MB).removeprefix("\ufeff"), newline=""))
    try:
        lines = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: not valid CSV: {error}.") from error
    if len(lines) < 3 or len(lines[0][1]) < 2:
        raise InputError(f"{path}: give a header such as `seconds,TAG1,TAG2` and two rows or more, with commas.")
    names = [cell.strip() for cell in lines[0][1][1:]]
    for name in names:
        if name not in tags:
            raise InputError(f"{path}: the column {name!r:.60} is not a tag of the section. {suggest(name, tags)}")
        if names.count(name) > 1:
            raise InputError(f"{path}: the column {name!r} is given twice. Keep one.")
    rows: list[list[float]] = []
    for line, cells in lines[1:]:
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            row = []
        if len(row) != 1 + len(names) or not all(abs(value) < 1e15 for value in row):
            raise InputError(f"{path}:{line}: expected {1 + len(names)} finite numbers: the seconds, then each tag.")
        if rows and row[0] <= rows[-1][0]:
            raise InputError(f"{path}:{line}: the seconds must rise from row to row. Sort the rows.")
        rows.append(row)
    seconds, *changes = (np.array(rows) - rows[0]).T
    if not np.any(changes):
        raise InputError(f"{path}: no tag moves. The first row must be the steady state just before the fault.")
    return StepResponse(path, seconds, dict(zip(names, changes, strict=True)))
