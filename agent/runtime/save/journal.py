"""Every alarm transition and each section's state, in SQLite under `state_dir`, written on a thread of its own."""

import contextlib
import functools
import itertools
import math
import sqlite3
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import structlog

from agent.errors import InputError
from agent.host import held_alone
from agent.runtime.alarm.lifecycle import AlarmState, Entry, Remark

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
CREATE TABLE IF NOT EXISTS alarm_states (section TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS set_aside (section TEXT PRIMARY KEY, state BLOB NOT NULL);
PRAGMA user_version = {VERSION};
COMMIT;
"""
_INSERT = f"INSERT OR IGNORE INTO transitions VALUES (NULL{', ?' * len(COLUMNS)})"
_PRUNE = "DELETE FROM transitions WHERE sequence <= (SELECT max(sequence) FROM transitions) - ?"

log = structlog.get_logger()


Packer = Callable[[], bytes]  # called on the journal's thread
_WHOLE, _ALARMS = "states", "alarm_states"


@dataclass(frozen=True)
class Stored:
    """One section's records."""

    whole: bytes | None
    alarms: bytes | None  # newer than the whole one


@dataclass
class _Work:
    """One transaction."""

    rows: list[tuple[object, ...]] = field(default_factory=list)
    records: dict[tuple[str, str], Packer] = field(default_factory=dict)  # by table and section
    aside: set[str] = field(default_factory=set)
    tried: threading.Event = field(default_factory=threading.Event)

    def add(self, records: Mapping[tuple[str, str], Packer], aside: Collection[str]) -> None:
        """`records` and `aside` supersede the records that wait for the same sections."""
        self.aside.update(aside)
        for name in aside:
            self.records.pop((_WHOLE, name), None)
        for name in (*aside, *(name for table, name in records if table == _WHOLE)):
            self.records.pop((_ALARMS, name), None)
        self.records.update(records)


class Journal:
    """Holds the lock on `state_dir`. An entry that is given twice is stored once."""

    def __init__(self, state_dir: Path, most_rows: int = MOST_ROWS) -> None:
        self._path = state_dir / FILE_NAME
        self._most_rows = most_rows
        self.failing = False
        self._database: sqlite3.Connection | None = None
        self._folder_lock: contextlib.ExitStack | None = None
        self._work = _Work()
        self._work_lock = threading.Lock()
        self._wake = threading.Event()
        self._closing = threading.Event()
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

    def store(
        self,
        entries: Sequence[Entry] = (),
        whole: Mapping[str, Packer] = {},
        alarms: Mapping[str, Packer] = {},
        aside: Collection[str] = (),
    ) -> threading.Event:
        """All or none are stored. The event is set once the disk has taken or refused them.

        The records that the sections of `aside` had are moved out of use.
        """
        records = {
            (table, name): pack for table, each in ((_WHOLE, whole), (_ALARMS, alarms)) for name, pack in each.items()
        }
        with self._work_lock:
            work = self._work
            room = max(MOST_WAITING - len(work.rows), 0)
            work.rows += map(_row, entries[:room])
            work.add(records, aside)
        if len(entries) > room:
            self._note_dropping()
        self._wake.set()
        return work.tried

    def states(self) -> dict[str, Stored]:
        """By section. A disk that takes no writes is still read."""
        for mode in ("mode=ro", "immutable=1"):
            with (
                contextlib.suppress(sqlite3.Error),
                contextlib.closing(sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)) as database,
            ):
                tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
                whole, alarms = (
                    dict(database.execute(f"SELECT section, state FROM {table}") if table in tables else ())
                    for table in (_WHOLE, _ALARMS)
                )
                return {name: Stored(whole.get(name), alarms.get(name)) for name in whole | alarms}
        return {}

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join(CLOSE_S)

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._folder_lock is None:
            self._folder_lock = _lock(self._path.parent)
        try:
            self._database = _connect(self._path)
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:  # only the base class means that the file is corrupt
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
        if self._folder_lock is not None:
            self._folder_lock.close()

    def _fail(self, error: Exception) -> None:
        if not self.failing:
            log.error("state not saved", file=str(self._path), reason=str(error))
        self.failing = True
        if self._database:
            self._database.close()
        self._database = None

    def _note_dropping(self) -> None:
        if not self._dropping:
            log.error("journal is dropping transitions", file=str(self._path))
        self._dropping = True

    def _keep_writing(self) -> None:
        work = _Work()
        closing = False
        while not closing:
            if self.failing:
                self._closing.wait(RETRY_S)
            else:
                self._wake.wait()
            self._wake.clear()
            closing = self._closing.is_set()
            with self._work_lock:
                taken, self._work = self._work, _Work()
            work.rows += taken.rows
            work.add(_packed(taken.records), taken.aside)
            if (work.rows or work.aside or work.records or self.failing) and self._commit(work):
                work = _Work()
            elif len(work.rows) > MOST_WAITING:
                del work.rows[MOST_WAITING:]
                self._note_dropping()
            taken.tried.set()
        self._release()

    def _commit(self, work: _Work) -> bool:
        try:
            with self._database or self._open() as database:
                for name, table in itertools.product(work.aside, (_WHOLE, _ALARMS)):
                    database.execute(f"REPLACE INTO set_aside SELECT * FROM {table} WHERE section = ?", (name,))
                    database.execute(f"DELETE FROM {table} WHERE section = ?", (name,))
                database.executemany(_INSERT, work.rows)
                outdated = [(name,) for table, name in work.records if table == _WHOLE]
                database.executemany(f"DELETE FROM {_ALARMS} WHERE section = ?", outdated)
                for (table, name), packed in work.records.items():
                    database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (name, packed()))
                database.execute(_PRUNE, (self._most_rows,))
        except Exception as error:  # whatever it is, this thread must live to try again
            self._fail(error)
            return False
        if self.failing:
            log.info("state is saved again", file=str(self._path))
        self.failing = self._dropping = False
        return True


def _packed(records: Mapping[tuple[str, str], Packer]) -> dict[tuple[str, str], Packer]:
    """Packs each once, so that a retry costs nothing."""
    packed: dict[tuple[str, str], Packer] = {}
    for key, pack in records.items():
        try:
            packed[key] = functools.partial(bytes, pack())
        except Exception as error:  # one section's state must not end the saving of all the others
            log.error("state not saved", section=key[1], reason=repr(error))
    return packed


def _lock(state_dir: Path) -> contextlib.ExitStack:
    lock = contextlib.ExitStack()
    try:
        lock.enter_context(held_alone(state_dir))
    except BlockingIOError:
        raise InputError(f"Another plantwatch is using {state_dir}. Give each agent its own `state_dir`.") from None
    return lock


def _connect(path: Path, patience_s: float | None = None) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=patience_s or RETRY_S, check_same_thread=False)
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


def _row(entry: Entry) -> tuple[object, ...]:
    if isinstance(entry, Remark):
        known = asdict(entry) | {"state": AlarmState.NORMAL.value, "active": False}
        return tuple(known.get(column) for column in COLUMNS)
    alarm, finding = entry.alarm, entry.alarm.finding
    size = float(finding.size) if math.isfinite(finding.size) else None
    return (
        *(entry.id, entry.time, alarm.section, alarm.subject, entry.event, alarm.state.value, alarm.active, entry.by),
        *(finding.kind.value, finding.certainty.value, "|".join(finding.suspects), size),
        *(alarm.onset, alarm.shelved_until, alarm.message),
    )


def add_remarks(state_dir: Path, remarks: Sequence[Remark]) -> None:
    """For a process other than the agent, whether or not the agent is running."""
    try:
        state_dir.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(_connect(state_dir / FILE_NAME, CLOSE_S)) as database, database:
            database.executemany(_INSERT, map(_row, remarks))
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"Cannot write to {state_dir / FILE_NAME}: {error}.") from error
