"""Each tag's offset over the years: the history's table of looks, each at all the tags of one section.

They are thinned as its parts are, so that the latest are all kept, and ever fewer of the older ones.
"""

import contextlib
import json
import sqlite3
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.interface import Array
from agent.errors import InputError
from agent.runtime.store.history.parts import layout_of, open_history

LOOK_EVERY_S = 600.0
MOST_LOOKS = 1000  # of a section, which then reach back over five years
_MOST_WORTH = 2**11
_FIGURES = 3  # the offset, its standard error and the tolerance
_ROW_BYTES = 120  # beside its figures: the index, and the gaps that thinning leaves
_OF_SECTION = "FROM offsets WHERE layout IN (SELECT id FROM layouts WHERE section = :section)"


class Looks(NamedTuple):
    """At sections of one period and one number of tags."""

    sections: Sequence[Section]
    time: float
    figures: Array  # (sections, _FIGURES, tags); NaN where unknown


def turn_of(time: float, period_s: float) -> int:
    """A look is due whenever this changes."""
    return int(time // max(LOOK_EVERY_S, period_s))


def looks_within(budget: float, sections: int, tags: int) -> int:
    return int(min(MOST_LOOKS, budget // (sections * _ROW_BYTES + tags * _FIGURES * 4)))


def add_looks(database: sqlite3.Connection, looks: Looks, most: int) -> None:
    for section, figures in zip(looks.sections, looks.figures.clip(-1e38, 1e38).astype("<f4"), strict=True):
        layout = layout_of(database, section.name, section.period_s, section.model.roles.tags)
        number = turn_of(looks.time, section.period_s) | _MOST_WORTH
        row = layout, looks.time, number & -number, figures.tobytes()
        newest = database.execute("INSERT INTO offsets VALUES (?, ?, ?, ?)", row).lastrowid
        surplus = f"SELECT rowid {_OF_SECTION} ORDER BY (:newest - rowid) * 1.0 / worth LIMIT -1 OFFSET :most"
        given = {"section": section.name, "newest": newest, "most": most}
        database.execute(f"DELETE FROM offsets WHERE rowid IN ({surplus})", given)


def read_offsets(state_dir: Path, section: str, tag: str) -> Array:
    """(looks, 4) of the time and the figures, oldest first. Empty if none can be read."""
    found = []
    with contextlib.suppress(InputError), open_history(state_dir) as database:
        for layout, text in database.execute("SELECT id, columns FROM layouts WHERE section = ?", (section,)):
            if tag in (tags := json.loads(text)):
                for time, data in database.execute("SELECT time, data FROM offsets WHERE layout = ?", (layout,)):
                    found.append([time, *np.frombuffer(data, "<f4").reshape(_FIGURES, len(tags))[:, tags.index(tag)]])
    return np.array(sorted(found), float).reshape(-1, 1 + _FIGURES)
