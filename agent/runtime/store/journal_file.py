"""The format of `alarms.sqlite`, and what other processes may do with it, whether or not an agent runs."""

import contextlib
import json
import math
import sqlite3
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from agent.errors import InputError
from agent.monitor.events import AWAITING, STORED_DIAGNOSIS, Alarm, AlarmState, Event, alarm_id
from agent.runtime.store.database import connect, reading, version_of

FILE_NAME = "alarms.sqlite"
VERSION = 3
COLUMNS = (
    *("id", "time", "section", "subject", "event", "state", "active", "by"),
    *("kind", "certainty", "suspects", "size", "onset", "shelved_until", "message", "sequence", "alarm"),
    *("priority", "finding", "model"),
)
# Version 1, and the inbox. Only an agent adds to that, since one of an earlier release may still be running.
SCHEMA = """
PRAGMA journal_mode = WAL;  -- so that a reader never holds up a write
PRAGMA synchronous = FULL;
BEGIN;
CREATE TABLE IF NOT EXISTS transitions (
    sequence INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, time REAL NOT NULL, section TEXT NOT NULL,
    subject TEXT NOT NULL, event TEXT NOT NULL, state TEXT NOT NULL, active INTEGER NOT NULL, "by" TEXT NOT NULL,
    kind TEXT, certainty TEXT, suspects TEXT, size REAL, onset REAL, shelved_until REAL, message TEXT
);
CREATE TABLE IF NOT EXISTS states (section TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS alarm_states (section TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS set_aside (section TEXT PRIMARY KEY, state BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS inbox (ticket TEXT NOT NULL UNIQUE, kind TEXT NOT NULL, fields TEXT NOT NULL);
COMMIT;
"""
_PATIENCE_S = 10.0

Row = dict[str, Any]


def migrate(database: sqlite3.Connection, path: Path) -> None:
    if (version := version_of(database, path, VERSION)) == VERSION:
        return
    with database:
        database.execute("BEGIN IMMEDIATE")
        if version < 2:
            _number_alarms(database)
        for column in ("priority", "finding", "model"):
            database.execute(f"ALTER TABLE transitions ADD COLUMN {column} TEXT")
        database.execute(f"PRAGMA user_version = {VERSION}")


def _number_alarms(database: sqlite3.Connection) -> None:
    """Version 2 adds each alarm's id, and in `detail` what the other columns do not say of it."""
    for column in ("alarm", "detail"):
        database.execute(f"ALTER TABLE transitions ADD COLUMN {column} TEXT")
    # An alarm's entries share its onset. Two that began together are told apart by their subjects.
    opened: dict[tuple[object, ...], tuple[float, str]] = {}
    query = "SELECT sequence, section, onset, subject, event, time FROM transitions WHERE onset NOTNULL ORDER BY 1"
    for sequence, section, onset, subject, event, time in database.execute(query).fetchall():
        known = opened.get((section, onset, subject)) or opened.get((section, onset))
        raised, opened_as = known if known and event != "raise" else (time, subject)
        opened[section, onset, subject] = opened[section, onset] = raised, opened_as
        added = alarm_id(section, raised, opened_as), json.dumps({"raised": raised, "opened_as": opened_as})
        database.execute("UPDATE transitions SET alarm = ?, detail = ? WHERE sequence = ?", (*added, sequence))


def row_of(event: Event) -> Row:
    row: Row = {"id": uuid.uuid4().hex, "time": event.time, "section": event.section, "event": event.name}
    row |= {
        "by": event.by,
        "subject": event.tag,
        "state": AlarmState.NORMAL.value,
        "active": False,
        "message": event.note,
    }
    if event.finding:
        row["finding"] = event.finding
    if alarm := event.alarm:
        data, diagnosis = alarm.to_data(), alarm.diagnosis
        row |= {
            key: data.pop(key) for key in ("section", "subject", "state", "active", "onset", "shelved_until", "message")
        }
        row |= {"kind": diagnosis.kind, "certainty": diagnosis.certainty, "suspects": "|".join(diagnosis.suspects)}
        row |= {"size": float(diagnosis.size) if math.isfinite(diagnosis.size) else None}
        row |= {
            "alarm": alarm.id,
            "priority": alarm.priority,
            "model": alarm.model,
            "detail": json.dumps(data, default=lambda number: number.item()),
        }
    return row


def event_of(row: Mapping[str, Any]) -> Event:
    alarm = None
    if row.get("detail"):
        suspects = row["suspects"].split("|") if row["suspects"] else []
        diagnosis = {"suspects": suspects, "probabilities": [math.nan] * len(suspects), "age": 0}
        diagnosis |= {"kind": row["kind"], "certainty": row["certainty"], "size": row["size"] or math.nan}
        data = {key: row[key] for key in ("section", "subject", "state", "onset", "shelved_until", "message")}
        data |= {
            "active": bool(row["active"]),
            "acknowledged": row["state"] not in AWAITING,
            STORED_DIAGNOSIS: diagnosis,
        }
        alarm = Alarm.from_data(data | json.loads(row["detail"]))
    given = row["time"], row["section"], row["event"], row["message"], row["by"], alarm, row["sequence"]
    return Event(*given, finding=row.get("finding") or "", tag="" if alarm else row["subject"])


def insert(database: sqlite3.Connection, rows: Iterable[Row]) -> None:
    """A row that is given twice is stored once."""
    for row in rows:
        names, marks = '", "'.join(row), ", ".join("?" * len(row))
        database.execute(f'INSERT OR IGNORE INTO transitions ("{names}") VALUES ({marks})', list(row.values()))


def select(database: sqlite3.Connection, after: int, section: str | None = None, last: int | None = None) -> list[Row]:
    """Oldest first."""
    return newest(database, "sequence > ? AND section = coalesce(?, section)", (after, section), last or -1)[::-1]


def newest(database: sqlite3.Connection, condition: str, values: Sequence[object], most: int) -> list[Row]:
    """`condition` is SQL, with a `?` for each of `values`."""
    query = f"SELECT * FROM transitions WHERE {condition} ORDER BY sequence DESC LIMIT ?"
    found = database.execute(query, (*values, most))
    names = [each[0] for each in found.description]
    return [dict(zip(names, row, strict=True)) for row in found]


def read_only(state_dir: Path) -> contextlib.AbstractContextManager[sqlite3.Connection]:
    return reading(state_dir / FILE_NAME, VERSION, "alarm journal", "`plantwatch run` starts one.")


def read_journal(state_dir: Path, section: str | None = None, last: int | None = None, after: int = 0) -> list[Row]:
    with read_only(state_dir) as database:
        begun = database.execute("SELECT 1 FROM sqlite_master WHERE name = 'transitions'").fetchone()
        return select(database, after, section, last) if begun else []


@contextlib.contextmanager
def transaction(state_dir: Path) -> Iterator[sqlite3.Connection]:
    try:
        with contextlib.closing(connect(state_dir / FILE_NAME, VERSION, SCHEMA, _PATIENCE_S)) as database, database:
            yield database
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"Cannot write to {state_dir / FILE_NAME}: {error}.") from error


def add_events(state_dir: Path, events: Iterable[Event]) -> None:
    """For what another process has done. A running agent passes them on to its outputs."""
    with transaction(state_dir) as database:
        insert(database, map(row_of, events))
