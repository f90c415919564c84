"""The history's format: an SQLite file of parts, each some consecutive samples of one section."""

import contextlib
import itertools
import json
import math
import sqlite3
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array
from agent.errors import InputError
from agent.runtime.store.database import reading
from agent.wording.sections import history_loss

FILE_NAME = "history.sqlite"
VERSION = 2  # version 1 lacks the table of offsets, and its alarms have no priority
SCHEMA = f"""
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;  -- a power cut may cost the last minutes
BEGIN;
CREATE TABLE IF NOT EXISTS layouts (
    id INTEGER PRIMARY KEY, section TEXT NOT NULL, period_s REAL NOT NULL, columns TEXT NOT NULL,
    UNIQUE (section, period_s, columns)
);
CREATE TABLE IF NOT EXISTS parts (
    layout INTEGER NOT NULL, first REAL NOT NULL, last REAL NOT NULL, worth INTEGER NOT NULL, samples INTEGER NOT NULL,
    data BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS parts_in_time ON parts (layout, first, last, worth);
CREATE TABLE IF NOT EXISTS alarms (
    section TEXT NOT NULL, raised REAL NOT NULL, opened_as TEXT NOT NULL, alarm TEXT NOT NULL,
    PRIMARY KEY (section, raised, opened_as)
);
CREATE TABLE IF NOT EXISTS offsets (
    layout INTEGER NOT NULL, time REAL NOT NULL, worth INTEGER NOT NULL, data BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS offsets_by_layout ON offsets (layout, worth);
PRAGMA user_version = {VERSION};
COMMIT;
"""


@dataclass(frozen=True, eq=False)
class Part:
    """A row of `table` holds the readings of `columns`, what the model expected of its tags, and the state."""

    section: str
    period_s: float
    columns: tuple[str, ...]
    times: Array  # seconds since 1970
    table: NDArray[np.float32]

    @property
    def values(self) -> NDArray[np.float32]:
        return self.table[:, : len(self.columns)]

    @property
    def expected(self) -> NDArray[np.float32]:
        return self.table[:, len(self.columns) : -1]

    @property
    def states(self) -> NDArray[np.float32]:
        return self.table[:, -1]

    def packed(self) -> bytes:
        """Column by column, and byte by byte within each number, which compresses far better."""
        numbers = np.column_stack([self.times - self.times[0], self.table]).astype("<f4")
        return zlib.compress(numbers.view(np.uint8).T.tobytes(), 1)


def read_parts(
    state_dir: Path,
    section: str,
    since: float = -math.inf,
    until: float = math.inf,
    tell: Callable[[str], None] = lambda loss: None,
) -> list[Part]:
    """In the order taken, from the first to the last that is dated within those times. `tell` hears what is damaged."""
    parts: list[Part] = []
    path, aside = state_dir / FILE_NAME, state_dir / f"{FILE_NAME}.damaged"
    for file in [each for each in (aside, path) if each.is_file()] or [path]:
        try:
            with _reading(file) as database:
                found = [_part(database, number, section) for number in _numbers(database, section, since, until)]
        except InputError as error:
            if file == path and not parts:
                raise
            tell(str(error))
            continue
        for damaged, run in itertools.groupby(found, lambda each: each is False):
            read = list(run)
            if damaged:
                tell(history_loss(file.name, section, len(read), parts[-1].times[-1] if parts else None))
            parts += [each for each in read if each]
    return parts


def _numbers(database: sqlite3.Connection, section: str, since: float, until: float) -> Sequence[int]:
    """Those of the parts to try. If the index is damaged, that is all of them."""
    query = "SELECT parts.rowid, last >= ? AND first <= ? FROM layouts JOIN parts ON layout = id WHERE section = ?"
    try:
        listed = sorted(database.execute(query, (since, until, section)))
    except sqlite3.DatabaseError:
        return range(1, (database.execute("SELECT max(rowid) FROM parts NOT INDEXED").fetchone()[0] or 0) + 1)
    within = [number for number, inside in listed if inside]
    return [number for number, _ in listed if within and within[0] <= number <= within[-1]]


def _part(database: sqlite3.Connection, number: int, section: str) -> Part | Literal[False] | None:
    """False if it is damaged, and None if the section has no such part."""
    query = """SELECT period_s, columns, first, last, samples, data FROM parts JOIN layouts ON layout = id
        WHERE parts.rowid = ? AND section = ?"""
    try:
        for period_s, columns, first, last, samples, data in database.execute(query, (number, section)):
            planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(-1, samples)
            numbers = np.ascontiguousarray(planes.T).view("<f4")
            times = first + numbers[:, 0].astype(np.float64)
            part = Part(section, period_s, tuple(json.loads(columns)), times, numbers[:, 1:])
            return part if abs(times[-1] - last) <= period_s else False  # the times have no checksum
    except (sqlite3.DatabaseError, zlib.error, ValueError, TypeError):
        return False
    return None


def read_alarms(state_dir: Path, section: str, most: int, until: float = math.inf) -> list[dict[str, Any]]:
    """The latest to be raised, newest first, each as it last stood."""
    query = "SELECT alarm FROM alarms WHERE section = ? AND raised <= ? ORDER BY raised DESC LIMIT ?"
    with open_history(state_dir) as database:
        return [json.loads(text) for (text,) in database.execute(query, (section, until, most))]


def layout_of(database: sqlite3.Connection, section: str, period_s: float, columns: Sequence[str]) -> int:
    key = section, period_s, json.dumps(columns)
    database.execute("INSERT OR IGNORE INTO layouts VALUES (NULL, ?, ?, ?)", key)
    query = "SELECT id FROM layouts WHERE section = ? AND period_s = ? AND columns = ?"
    return int(database.execute(query, key).fetchone()[0])


def open_history(state_dir: Path) -> contextlib.AbstractContextManager[sqlite3.Connection]:
    return _reading(state_dir / FILE_NAME)


def _reading(path: Path) -> contextlib.AbstractContextManager[sqlite3.Connection]:
    return reading(path, VERSION, "history", "Give a RECORD, or the running agent's --state-dir.")
