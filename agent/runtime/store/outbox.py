"""`notifications.sqlite`: what each destination has been told, and the messages that wait for it."""

import contextlib
import json
import sqlite3
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import structlog

from agent.errors import InputError
from agent.runtime.store.database import connect, identity, set_aside_if_corrupt

FILE_NAME = "notifications.sqlite"
VERSION = 1
SCHEMA = f"""
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
BEGIN;
CREATE TABLE IF NOT EXISTS state (name TEXT PRIMARY KEY, data TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS waiting (id TEXT NOT NULL UNIQUE, destination TEXT NOT NULL, message TEXT NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""

Queues = Mapping[str, Iterable[dict[str, Any]]]  # by destination

log = structlog.get_logger()


class Outbox:
    """A copy of what the notifier holds in memory, which goes on without it while the disk fails."""

    def __init__(self, state_dir: Path) -> None:
        self.failing = False
        self._path = state_dir / FILE_NAME
        self._database: sqlite3.Connection | None = None
        self._identity: object = None
        self._state: dict[str, str] = {}  # as they are on the disk
        self._ids: set[str] = set()

    def load(self) -> tuple[dict[str, Any], dict[str, list[dict[str, Any]]]]:
        """The state, and the queues."""
        queues: dict[str, list[dict[str, Any]]] = {}
        try:
            if self._path.exists():
                rows = self._open().execute("SELECT destination, message FROM waiting ORDER BY rowid")
                for destination, message in rows:
                    queues.setdefault(destination, []).append(json.loads(message))
            return {name: json.loads(data) for name, data in self._state.items()}, queues
        except (OSError, sqlite3.Error, InputError, ValueError) as error:
            self._fail(error)
            return {}, {}

    def save(self, state: Mapping[str, Any], queues: Queues) -> None:
        """Writes what has changed, in one transaction."""
        texts = {name: json.dumps(each) for name, each in state.items()}
        waiting = {message["id"]: (name, message) for name, queue in queues.items() for message in queue}
        if self._database and identity(self._path) != self._identity:
            self.close()
        elif (texts, set(waiting)) == (self._state, self._ids) and not self.failing:
            return
        try:
            with self._database or self._open() as database:
                database.executemany("DELETE FROM state WHERE name = ?", zip(self._state.keys() - texts.keys()))
                database.executemany("REPLACE INTO state VALUES (?, ?)", texts.items() - self._state.items())
                database.executemany("DELETE FROM waiting WHERE id = ?", zip(self._ids - waiting.keys()))
                new = [(key, name, json.dumps(each)) for key, (name, each) in waiting.items() if key not in self._ids]
                database.executemany("INSERT INTO waiting VALUES (?, ?, ?)", new)
            self._state, self._ids, self.failing = texts, set(waiting), False
        except (OSError, sqlite3.Error, InputError) as error:
            self._fail(error)

    def close(self) -> None:
        if self._database:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
        self._database = None

    def _open(self) -> sqlite3.Connection:
        self._database = connect(self._path, VERSION, SCHEMA)
        self._identity = identity(self._path)
        self._state = dict(self._database.execute("SELECT name, data FROM state"))
        self._ids = {key for (key,) in self._database.execute("SELECT id FROM waiting")}
        return self._database

    def _fail(self, error: Exception) -> None:
        self.close()
        if not self.failing:
            log.error("notifications not saved", file=str(self._path), reason=str(error))
        self.failing = True
        set_aside_if_corrupt(self._path, error)
