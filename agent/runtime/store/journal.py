"""The agent's hold on `alarms.sqlite`. A thread of its own writes it, and reads back whatever is new in it."""

import contextlib
import itertools
import sqlite3
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path

import structlog

from agent.errors import InputError
from agent.host import held_alone
from agent.monitor.commands import Command
from agent.monitor.events import Changes, Event
from agent.runtime.store import inbox, journal_file
from agent.runtime.store.database import connect, identity, set_aside_if_corrupt
from agent.runtime.store.journal_file import FILE_NAME, SCHEMA, VERSION, Row
from agent.runtime.worker import Worker
from agent.wording.sections import JOURNAL_LOST

MOST_ROWS = 200_000  # by count and not by age, so that a wrong clock cannot empty the journal
PRUNE_EVERY = 1000  # rows
MOST_WAITING = 20_000
LOCKED_S, CLOSE_S = 1.0, 10.0  # how long to wait for another writer, and for the last commit
WHOLE, ALARMS = "states", "alarm_states"  # a section's record in the second table is newer than that in the first

# Counted apart, so that a flapping link cannot push the alarms out.
_OF_SIGHT = "(event IN ('blind', 'watching')) = :sight"
_PRUNE = f"""DELETE FROM transitions WHERE {_OF_SIGHT} AND sequence <=
    (SELECT sequence FROM transitions WHERE {_OF_SIGHT} ORDER BY sequence DESC LIMIT 1 OFFSET :most)"""

Records = Mapping[tuple[str, str], Callable[[], bytes]]  # by table and section; called on the journal's thread

log = structlog.get_logger()


@dataclass
class _Work:
    """One transaction."""

    rows: list[Row] = field(default_factory=list)
    records: dict[tuple[str, str], bytes] = field(default_factory=dict)
    aside: set[str] = field(default_factory=set)
    tickets: list[str] = field(default_factory=list)

    def add(self, changes: Changes, records: Records) -> None:
        """Supersedes the records that wait for the same sections."""
        self.tickets += changes.tickets
        self.aside.update(changes.removed)
        for key in itertools.product((WHOLE, ALARMS), changes.removed):
            self.records.pop(key, None)
        for (table, name), pack in records.items():
            try:
                self.records[table, name] = pack()
            except Exception as error:  # one section's state must not end the saving of all the others
                log.error("state not saved", section=name, reason=repr(error))
            else:
                if table == WHOLE:
                    self.records.pop((ALARMS, name), None)
        self.rows += map(journal_file.row_of, changes.events)


class Journal:
    """Holds the lock on `state_dir`. `news` gets each event once it is committed, and each command in the inbox."""

    def __init__(self, state_dir: Path, wall: Callable[[], float]) -> None:
        self.failing = False
        self.emptied = False  # the saved state may have gone with the file; for the caller to clear
        self._wall = wall
        self._lost = False
        self.news: deque[Event | Command] = deque()
        self.cursor: int | None = None  # the sequence number of the latest event that has been read back
        self._path = state_dir / FILE_NAME
        self._database: sqlite3.Connection | None = None
        self._folder_lock: contextlib.ExitStack | None = None
        self._worker = Worker("journal")
        self._given: deque[tuple[Changes, Records]] = deque()
        self._work = _Work()  # what the disk has yet to take
        self._seen: set[str] = set()  # the tickets in the inbox at the last look
        self._identity: object = None
        self._unpruned = 0
        self._dropping = False
        try:
            self._look(self._open())
        except InputError:
            self._release()
            raise
        except (OSError, sqlite3.Error) as error:
            self._fail(error)

    @property
    def backed_up(self) -> bool:
        """The disk is slow or hangs, so that what is not urgent should wait."""
        return len(self._given) > 64

    def store(self, changes: Changes, records: Records) -> Future[None] | None:
        """All or none are stored. The result is ready once the disk has taken or refused them. None while it fails."""
        if len(self._given) < MOST_WAITING:
            self._given.append((changes, records))
        else:
            self._note_dropping()
        return None if self.failing else self.poll()

    def poll(self) -> Future[None]:
        """Call it every second: it looks for news, and tries again what the disk refused."""
        waiting = list(self._worker.jobs.copy())[1:]
        return waiting[-1][1] if waiting else self._worker.submit(self._write)

    def records(self) -> dict[str, dict[str, bytes]]:
        """By section and table. A disk that takes no writes is still read."""
        found: dict[str, dict[str, bytes]] = {}
        with contextlib.suppress(InputError), journal_file.read_only(self._path.parent) as database:
            tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            for table in tables & {WHOLE, ALARMS}:
                for name, record in database.execute(f"SELECT section, state FROM {table}"):
                    found.setdefault(name, {})[table] = record
        return found

    def close(self) -> None:
        self.poll()
        self._worker.finish(self._release, CLOSE_S)

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._folder_lock is None:
            self._folder_lock = _lock(self._path.parent)
        try:
            self._database = _connect(self._path)
        except sqlite3.DatabaseError as error:
            if not (aside := set_aside_if_corrupt(self._path, error)):
                raise
            log.warning("saved state set aside", file=str(aside), reason=str(error))
            self._database = _connect(self._path)
        (latest,) = self._database.execute("SELECT coalesce(max(sequence), 0) FROM transitions").fetchone()
        self._identity = identity(self._path)
        if self.cursor is None:
            self.cursor = latest
        elif self._lost or latest < self.cursor:  # the sequence goes on, so that no follower misses what comes
            lost = journal_file.row_of(Event(self._wall(), "", "reset", JOURNAL_LOST))
            self._work.rows.insert(0, lost | {"sequence": max(self.cursor, latest) + 1})
            self.cursor, self._lost, self.emptied = max(self.cursor, latest), False, True
        self._unpruned = PRUNE_EVERY
        return self._database

    def _release(self) -> None:
        for held in (self._database, self._folder_lock):
            if held is not None:
                held.close()
        self._database = self._folder_lock = None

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

    def _write(self) -> None:
        try:
            for _ in range(count := len(self._given)):
                self._work.add(*self._given.popleft())
            if self._database and identity(self._path) != self._identity:
                log.error("state folder removed or replaced", file=str(self._path), effect="it is begun again")
                self._lost = True
            if self._lost or (self.failing and not self._path.parent.exists()):
                self._release()  # a folder that is made again needs a lock of its own
            database = self._database or self._open()
            if count or self.failing or self._work.rows:
                self._commit(database, self._work)
            self._work = _Work()
            self._look(database)
        except Exception as error:  # whatever it is, it is tried again
            self._fail(error)
            if len(self._work.rows) > MOST_WAITING:
                del self._work.rows[MOST_WAITING:]
                self._note_dropping()
        else:
            if self.failing:
                log.info("state is saved again", file=str(self._path))
            self.failing = self._dropping = False

    def _commit(self, database: sqlite3.Connection, work: _Work) -> None:
        with database:
            for name, table in itertools.product(work.aside, (WHOLE, ALARMS)):
                database.execute(f"REPLACE INTO set_aside SELECT * FROM {table} WHERE section = ?", (name,))
                database.execute(f"DELETE FROM {table} WHERE section = ?", (name,))
            journal_file.insert(database, work.rows)
            database.executemany("DELETE FROM inbox WHERE ticket = ?", zip(work.tickets))
            outdated = [(name,) for table, name in work.records if table == WHOLE]
            database.executemany(f"DELETE FROM {ALARMS} WHERE section = ?", outdated)
            for (table, name), record in work.records.items():
                database.execute(f"REPLACE INTO {table} VALUES (?, ?)", (name, record))
            self._unpruned += len(work.rows)
            if self._unpruned >= PRUNE_EVERY:
                self._unpruned = 0
                database.executemany(_PRUNE, [{"sight": 0, "most": MOST_ROWS}, {"sight": 1, "most": MOST_ROWS // 4}])

    def _look(self, database: sqlite3.Connection) -> None:
        for row in journal_file.select(database, self.cursor or 0):
            self.cursor = row["sequence"]
            self.news.append(journal_file.event_of(row))
        commands = inbox.waiting(database)
        self.news.extend([each for each in commands if each.ticket not in self._seen])
        self._seen = {each.ticket for each in commands}


def _lock(state_dir: Path) -> contextlib.ExitStack:
    lock = contextlib.ExitStack()
    try:
        lock.enter_context(held_alone(state_dir))
    except BlockingIOError:
        raise InputError(f"Another plantwatch is using {state_dir}. Give each agent its own `state_dir`.") from None
    return lock


def _connect(path: Path) -> sqlite3.Connection:
    with contextlib.ExitStack() as on_error:
        database = on_error.enter_context(contextlib.closing(connect(path, VERSION, SCHEMA, LOCKED_S)))
        if database.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise sqlite3.DatabaseError("the file is damaged")
        journal_file.migrate(database, path)
        on_error.pop_all()
    return database
