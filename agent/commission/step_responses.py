"""Reads a fault's step response from a CSV file that the user's own simulator wrote."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent.diagnosis.declared import StepResponse
from agent.diagnosis.interface import Roles
from agent.errors import InputError, suggest
from agent.files import read_text
from agent.methods.table import METHODS

_MAX_MB = 20


def read_step_responses(paths: Sequence[Path], sections: Sequence[tuple[str, Roles]]) -> list[StepResponse]:
    """Each file's stem names its fault. `sections` gives the method and roles of each section in hand."""
    takers = [name for name, method in METHODS.items() if method.with_responses]
    tags = [tag for method, roles in sections if method in takers for tag in roles.tags]
    if paths and not tags:
        names = " or ".join(takers)
        raise InputError(f"--step-response is for the method {names}. Choose that method, or leave the flag out.")
    if len({path.stem for path in paths}) < len(paths):
        raise InputError("Two step responses have one file name, and so would name one fault. Rename one.")
    return [_read(path, tags) for path in paths]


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
    return StepResponse(path.stem, seconds, dict(zip(names, changes, strict=True)))
