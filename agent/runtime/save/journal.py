"""Every alarm transition and each section's state, in SQLite under `state_dir`, written on a thread of its own."""

import contextlib
import fcntl
import math
import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog

from agent.errors import InputError
from agent.runtime.alarm.lifecycle import Transition

FILE_NAME = "alarms.sqlite"
VERSION = 1
MOST_ROWS = 200_000  # by count and not by age, so that a wrong clock cannot empty the journal
MOST_WAITING = 20_000
RETRY_S = 1.0
CLOSE_S = 10.0
COLUMNS = (
    *("id", "time", "section", "subject", "event", "state", "active", "by"),
    *("kind", "certainty", "suspects", "size", "onset", "shelved_until", "message"),
)
_SCHEMA = f"""
BEGIN;
CREATE TABLE IF NOT EXISTS transitions (
    sequence INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, time REAL NOT NULL, section TEXT NOT NULL,
    subject TEXT NOT NULL, event TEXT NOT NULL, state TEXT NOT NULL, active INTEGER NOT NULL, "by" TEXT NOT NULL,
    kind TEXT, certainty TEXT, suspects TEXT, size REAL, onset REAL, shelved_until REAL, message TEXT
);
CREATE TABLE IF NOT EXISTS states (section TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS set_aside (section TEXT PRIMARY KEY, state BLOB NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_INSERT = f"INSERT OR IGNORE INTO transitions VALUES (NULL{', ?' * len(COLUMNS)})"
_PRUNE = "DELETE FROM transitions WHERE sequence <= (SELECT max(sequence) FROM transitions) - ?"

log = structlog.get_logger()


@dataclass
class _Work:
    """One transaction."""

    rows: list[tuple[object, ...]] = field(default_factory=list)
    states: dict[str, Callable[[], bytes]] = field(default_factory=dict)  # packed on the journal's thread
    aside: list[str] = field(default_factory=list)
    tried: threading.Event = field(default_factory=threading.Event)


class Journal:
    """Holds the lock on `state_dir`. A transition that is given twice is stored once."""

    def __init__(self, state_dir: Path, most_rows: int = MOST_ROWS) -> None:
        self._path, self._most_rows = state_dir / FILE_NAME, most_rows
        self.failing = False
        self._database: sqlite3.Connection | None = None
        self._folder: int | None = None
        self._work, self._guard = _Work(), threading.Lock()
        self._wake, self._closing = threading.Event(), threading.Event()
        self._dropping = False
        try:
            self._open()
        except InputError:
            self._release()
            raise
        except (OSError, sqlite3.Error) as error:
            self._fail(error)
        self._thread = threading.Thread(target=self._keep_writing, name="journal", daemon=True)
        self._thread.start()

    def __call__(self, transition: Transition) -> None:
        self.store([transition], {})

    def store(self, transitions: Sequence[Transition], states: Mapping[str, Callable[[], bytes]]) -> threading.Event:
        """All or none are stored. The event is set once the disk has taken or refused them."""
        with self._guard:
            work = self._work
            room = max(MOST_WAITING - len(work.rows), 0)
            work.rows += map(_row, transitions[:room])
            work.states.update(states)
        if len(transitions) > room and not self._dropping:
            self._dropping = True
            log.error("journal is dropping transitions", file=str(self._path))
        self._wake.set()
        return work.tried

    def states(self) -> list[tuple[str, bytes]]:
        """By section. A disk that takes no writes is still read."""
        for mode in ("mode=ro", "immutable=1"):
            with (
                contextlib.suppress(sqlite3.Error),
                contextlib.closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)) as database,
            ):
                return database.execute("SELECT section, state FROM states").fetchall()
        return []

    def set_aside(self, section: str) -> None:
        with self._guard:
            self._work.aside.append(section)
        self._wake.set()

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join(CLOSE_S)

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._folder is None:
            self._folder = _lock(self._path.parent)
        try:
            self._database = _connect(self._path)
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:  # its subclasses tell of the disk, not of the file
                raise
            aside = f"{self._path}.damaged"
            for suffix in ("-wal", "-shm", ""):
                with contextlib.suppress(FileNotFoundError):
                    Path(f"{self._path}{suffix}").replace(aside + suffix)
            log.warning("saved state set aside", file=aside, reason=str(error))
            self._database = _connect(self._path)
        return self._database

    def _release(self) -> None:
        if self._database:
            self._database.close()
        if self._folder is not None:
            os.close(self._folder)

    def _fail(self, error: Exception) -> None:
        if not self.failing:
            log.error("state not saved", file=str(self._path), reason=str(error))
        self.failing = True
        if self._database:
            self._database.close()
        self._database = None

    def _keep_writing(self) -> None:
        work, packed = _Work(), dict[str, bytes]()
        closing = False
        while not closing:
            (self._closing if self.failing else self._wake).wait(RETRY_S if self.failing else None)
            self._wake.clear()
            closing = self._closing.is_set()
            with self._guard:
                taken, self._work = self._work, _Work()
            work.aside += taken.aside
            work.rows += taken.rows
            for name, pack in taken.states.items():
                try:
                    packed[name] = pack()
                except Exception as error:  # one section's state must not end the saving of all the others
                    log.error("state not saved", section=name, reason=repr(error))
            if (work.rows or work.aside or packed or self.failing) and self._commit(work, packed):
                work, packed = _Work(), {}
            elif len(work.rows) > MOST_WAITING:
                del work.rows[MOST_WAITING:]
                if not self._dropping:
                    log.error("journal is dropping transitions", file=str(self._path))
                self._dropping = True
            taken.tried.set()
        self._release()

    def _commit(self, work: _Work, packed: Mapping[str, bytes]) -> bool:
        try:
            with self._database or self._open() as database:
                for name in work.aside:
                    database.execute("REPLACE INTO set_aside SELECT * FROM states WHERE section = ?", (name,))
                    database.execute("DELETE FROM states WHERE section = ?", (name,))
                database.executemany(_INSERT, work.rows)
                database.executemany("REPLACE INTO states VALUES (?, ?)", packed.items())
                database.execute(_PRUNE, (self._most_rows,))
        except (OSError, sqlite3.Error, InputError) as error:
            self._fail(error)
            return False
        if self.failing:
            log.info("state is saved again", file=str(self._path))
        self.failing = self._dropping = False
        return True


def _lock(state_dir: Path) -> int:
    """On the folder itself, which needs no room on the disk, and ends with the process."""
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(folder)
        if isinstance(error, BlockingIOError):
            raise InputError(f"Another plantwatch is using {state_dir}. Give each agent its own `state_dir`.") from None
        raise
    return folder


def _connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=RETRY_S, check_same_thread=False)
    try:
        _version(database, path)
        if database.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("the file is damaged")
        database.execute("PRAGMA journal_mode = WAL")  # so that a reader never holds up a write
        database.execute("PRAGMA synchronous = FULL")
        database.executescript(_SCHEMA)
    except BaseException:
        database.close()
        raise
    return database


def read_journal(state_dir: Path, section: str | None, last: int | None) -> Iterator[dict[str, Any]]:
    """Oldest first, keyed by COLUMNS."""
    path = state_dir / FILE_NAME
    if not path.is_file():
        raise InputError(f"There is no alarm journal at {path}. `plantwatch run` starts one.")
    chosen = "SELECT * FROM transitions WHERE :section IS NULL OR section = :section ORDER BY sequence DESC LIMIT :last"
    limits = {"section": section, "last": last or -1}
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
            if _version(database, path):
                for row in database.execute(f"SELECT * FROM ({chosen}) ORDER BY sequence", limits):
                    yield dict(zip(COLUMNS, row[1:], strict=True))
    except sqlite3.Error as error:
        raise InputError(f"Cannot read the alarm journal {path}: {error}.") from error


def _version(database: sqlite3.Connection, path: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(f"{path} was written by a newer plantwatch. Upgrade, or move the file away.")
    return version


def _row(transition: Transition) -> tuple[object, ...]:
    alarm, finding = transition.alarm, transition.alarm.finding
    return (
        *(transition.id, transition.time, alarm.section, alarm.subject, transition.event, alarm.state.value),
        *(alarm.active, transition.by, finding.kind.value, finding.certainty.value, "|".join(finding.suspects)),
        *(
            float(finding.size) if math.isfinite(finding.size) else None,
            alarm.onset,
            alarm.shelved_until,
            alarm.message,
        ),
    )
