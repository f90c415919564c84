"""The history's format: an SQLite file of parts, each some consecutive samples of one section."""

import contextlib
import json
import math
import sqlite3
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array
from agent.runtime.store.database import reading

FILE_NAME = "history.sqlite"
VERSION = 1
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


def read_parts(state_dir: Path, section: str, since: float = -math.inf, until: float = math.inf) -> list[Part]:
    """In time order. They may reach beyond the times asked for."""
    query = """SELECT period_s, columns, first, samples, data FROM layouts JOIN parts ON layout = id
        WHERE section = ? AND last >= ? AND first <= ? ORDER BY first"""
    parts = []
    with _reading(state_dir) as database:
        for period_s, columns, first, samples, data in database.execute(query, (section, since, until)):
            planes = np.frombuffer(zlib.decompress(data), np.uint8).reshape(-1, samples)
            numbers = np.ascontiguousarray(planes.T).view("<f4")
            times = first + numbers[:, 0].astype(np.float64)
            parts.append(Part(section, period_s, tuple(json.loads(columns)), times, numbers[:, 1:]))
    return parts


def read_alarms(state_dir: Path, section: str, most: int, until: float = math.inf) -> list[dict[str, Any]]:
    """The latest to be raised, newest first, each as it last stood."""
    query = "SELECT alarm FROM alarms WHERE section = ? AND raised <= ? ORDER BY raised DESC LIMIT ?"
    with _reading(state_dir) as database:
        return [json.loads(text) for (text,) in database.execute(query, (section, until, most))]


def _reading(state_dir: Path) -> contextlib.AbstractContextManager[sqlite3.Connection]:
    return reading(state_dir / FILE_NAME, VERSION, "history", "Give a RECORD, or the running agent's --state-dir.")
