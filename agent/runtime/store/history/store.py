"""Writes the history on a thread of its own, and thins it to its budget.

Filters need consecutive samples, so old history is thinned by whole stretches and never by decimation. Stretch n is
worth 2^k, where k counts the zero bits that n ends in, and the part with the greatest age over worth goes first.
Age is counted in parts stored since, so that no wrong clock can change it.
That leaves all of the latest stretches, every second one before those, every fourth before those, and so on.
"""

import json
import math
import shutil
import sqlite3
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path

import structlog

from agent.monitor.events import Alarm
from agent.runtime.store.database import connect, identity, set_aside_if_corrupt
from agent.runtime.store.history.offsets import Looks, add_looks, looks_within
from agent.runtime.store.history.parts import FILE_NAME, SCHEMA, VERSION, Part, layout_of
from agent.runtime.worker import Worker

STRETCH = 512  # samples
AROUND_ALARM = 256  # samples on each side of a raise or a clear
MOST_WORTH, ALARM_WORTH = 2**8, 2**12
MOST_ALARMS = 10_000
MOST_WAITING = 64  # jobs
SPARE_BYTES = 64_000_000  # of the disk, left for the journal
TRIM_TO = 0.9  # of the budget, so that trimming is rare
OFFSETS_SHARE = 0.1  # of the budget
CLOSE_S = 10.0

Job = Callable[[sqlite3.Connection], None]

log = structlog.get_logger()


class HistoryStore:
    """No call waits for the disk. What cannot be written is dropped."""

    def __init__(self, state_dir: Path, budget: int) -> None:
        self.failing = False
        self.size = 0
        self._path = state_dir / FILE_NAME
        self._budget = budget
        self._worker = Worker("history")
        self._database: sqlite3.Connection | None = None
        self._identity: object = None
        self._alarmed_at: dict[str, float] = {}  # by section: the time of its latest change of alarm

    def add(self, parts: Callable[[], Sequence[Part]]) -> None:
        """`parts` is called on the store's thread."""
        self._submit(lambda database: self._insert(database, parts()))

    def note(self, alarms: Sequence[tuple[Alarm, float, float]]) -> None:
        """Each alarm comes with the time of its change, and its section's period."""
        self._submit(lambda database: self._keep_around(database, alarms))

    def keep_offsets(self, looks: Sequence[Looks], sections: int, tags: int) -> None:
        """The whole agent has so many `sections` and `tags`."""
        most = looks_within(OFFSETS_SHARE * self._budget, sections, tags)

        def keep(database: sqlite3.Connection) -> None:
            for each in looks:
                add_looks(database, each, most)

        self._submit(keep)

    def written(self) -> Future[None]:
        """Ready once every earlier job has been tried."""
        return self._worker.submit(lambda: None)

    def close(self) -> None:
        self._worker.finish(self._disconnect, CLOSE_S)

    def _submit(self, job: Job) -> None:
        if len(self._worker.jobs) < MOST_WAITING:
            self._worker.submit(lambda: self._write(job))
        else:
            self._fail("the disk does not keep up")

    def _write(self, job: Job) -> None:
        script = f"{SCHEMA}PRAGMA wal_autocheckpoint = {min(1000, self._budget // 100_000 + 1)};"
        try:
            if identity(self._path) != self._identity:
                self._disconnect()
            self._database = self._database or connect(self._path, VERSION, script)
            self._identity = identity(self._path)
            with self._database as database:
                self._make_room(database)
                job(database)
        except Exception as error:  # whatever it is, it costs history and nothing else
            self._fail(str(error))
            self._disconnect()
            set_aside_if_corrupt(self._path, error)
        else:
            if self.failing:
                log.info("history is saved again")
            self.failing = False

    def _disconnect(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _fail(self, reason: str) -> None:
        if not self.failing:
            log.error("history not saved", file=str(self._path), reason=reason)
        self.failing = True

    def _insert(self, database: sqlite3.Connection, parts: Sequence[Part]) -> None:
        for part in parts:
            layout = layout_of(database, part.section, part.period_s, part.columns)
            first, last = part.times[[0, -1]]
            number = stretch_of(first, part.period_s) | MOST_WORTH
            lowest_set_bit = number & -number
            alarmed_at, around_s = self._alarmed_at.get(part.section, -math.inf), AROUND_ALARM * part.period_s
            worth = ALARM_WORTH if first - around_s <= alarmed_at <= last + around_s else lowest_set_bit
            row = layout, first, last, worth, len(part.times), part.packed()
            database.execute("INSERT INTO parts VALUES (?, ?, ?, ?, ?, ?)", row)

    def _keep_around(self, database: sqlite3.Connection, alarms: Sequence[tuple[Alarm, float, float]]) -> None:
        for alarm, time, period_s in alarms:
            self._alarmed_at[alarm.section] = time
            database.execute(
                "UPDATE parts SET worth = ? WHERE last >= ? AND layout IN (SELECT id FROM layouts WHERE section = ?)",
                (ALARM_WORTH, time - AROUND_ALARM * period_s, alarm.section),
            )
            row = alarm.section, alarm.raised, alarm.opened_as, json.dumps(alarm.to_data())
            database.execute("REPLACE INTO alarms VALUES (?, ?, ?, ?)", row)
        most = min(MOST_ALARMS, self._budget // 10_000)
        database.execute("DELETE FROM alarms WHERE rowid <= (SELECT max(rowid) FROM alarms) - ?", (most,))

    def _make_room(self, database: sqlite3.Connection) -> None:
        def pragma(name: str) -> int:
            return int(database.execute(f"PRAGMA {name}").fetchone()[0])

        whole, free = (pragma(name) * pragma("page_size") for name in ("page_count", "freelist_count"))
        self.size = whole - free
        if self.size > 0.95 * self._budget:
            count, newest = database.execute("SELECT count(*), max(rowid) FROM parts").fetchone()
            oldest = "SELECT rowid FROM parts ORDER BY (? - rowid) * 1.0 / worth DESC LIMIT ?"
            surplus = round(count * (1 - TRIM_TO * self._budget / self.size)) + 1
            database.execute(f"DELETE FROM parts WHERE rowid IN ({oldest})", (newest, surplus))
        if whole > self._budget:
            database.commit()
            database.executescript("PRAGMA incremental_vacuum")
        if shutil.disk_usage(self._path.parent).free < SPARE_BYTES:  # raising also takes back the thinning
            raise OSError("the disk is nearly full. What is kept stays. Free some space, or lower `history`")


def stretch_of(time: float, period_s: float) -> int:
    return int(time / period_s // STRETCH)
