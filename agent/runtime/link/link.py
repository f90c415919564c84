"""One supervised connection to an endpoint. Callers leave requests and never wait on the wire themselves."""

import asyncio
import contextlib
import math
import random
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import structlog

from agent.config.write_guard import WriteGuard
from agent.diagnosis.interface import Array
from agent.runtime.feed import LinkStatus
from agent.runtime.link.link_log import LinkLog
from agent.runtime.link.write_queue import LONG_AGO, Item, WriteQueue
from agent.states import state_code
from drivers.interface import Address, Driver, LinkError, Readings, Settings

FIRST_BACKOFF_S = 0.25
LONGEST_BACKOFF_S = 3.0
STEADY_S = 1.0  # a connection that answers, but ends sooner than this, still counts as a failure
GOODBYE_S = 0.25  # for closing a failed connection, whose peer is probably not listening
REMIND_S = 3600.0  # between log lines about connections that end, while the endpoint stays up

log = structlog.get_logger()


def backoff_s(failures: int) -> float:
    """Doubles up to the cap. The jitter keeps a fleet of agents from calling a restarted PLC all at once."""
    return min(LONGEST_BACKOFF_S, FIRST_BACKOFF_S * 2.0 ** min(failures, 16)) * random.uniform(0.5, 1.0)


@dataclass(frozen=True, eq=False)
class ReadList:
    """Tags that are read together, time after time."""

    names: tuple[str, ...]
    addresses: tuple[Address, ...]
    period_s: float | None = None  # None for tags that are not samples of instruments, such as buttons
    states: tuple[int, ...] = ()  # the places of the tags that may read as words

    def blank(self) -> Array:
        return np.full(len(self.names), np.nan)


class Link:
    def __init__(self, name: str, new_driver: Callable[[], Driver], values_per_write: int = 1) -> None:
        self.name = name
        self.up: bool | None = None  # None until the first attempt ends
        self.connections = 0
        self.unreadable: frozenset[str] = frozenset()  # replaced and never changed, for other threads
        self.writes = WriteQueue(name, values_per_write)
        self.settings: Settings | None = None  # of its endpoint
        self.guard: WriteGuard | None = None
        self.on_written: Callable[[], None] = lambda: None  # once all that can be written has been
        self._log = LinkLog(name)
        self._new_driver = new_driver
        self._first_driver: Driver | None = new_driver()  # made now: loading its library would hold up a cycle
        self._reachable = True  # connected, or about to be: a read is worth queueing
        self._answered = False  # on the present connection
        self._writing = False
        self._ended_by: str | None = None  # why the last connection ended, until the next one answers or fails
        self._ends_logged_at = -math.inf
        self._reads: dict[ReadList, asyncio.Future[Array]] = {}
        self._work = asyncio.Event()
        self._idle = asyncio.Event()

    @property
    def connecting(self) -> bool:
        """Whether the first attempt to connect is still under way."""
        return self.up is None and not self.connections

    @property
    def idle(self) -> bool:
        """All that was asked is done, or the endpoint is down."""
        return self._idle.is_set()

    def status(self) -> LinkStatus:
        expiry = self.settings.server_certificate_expiry() if self.settings else None
        return LinkStatus(self.up, self.writes.failures, self.unreadable, expiry, self.writes.deaf_to())

    def read(self, tags: ReadList) -> asyncio.Future[Array]:
        """The tags' values, NaN where bad. While the endpoint is down they are all NaN, at once.

        An instrument that is reported to have failed gives infinity, which is outside any range, and so is broken.
        """
        answer: asyncio.Future[Array] = asyncio.get_running_loop().create_future()
        if not self._reachable:
            answer.set_result(tags.blank())
            return answer
        if overtaken := self._reads.get(tags):
            overtaken.set_result(tags.blank())
        self._reads[tags] = answer
        self._wake()
        return answer

    def write(self, items: Iterable[Item], stamp: int = LONG_AGO, *, refresh: bool = False) -> None:
        """An empty list still retries what was refused."""
        self.writes.put(items, stamp, refresh=refresh)
        self._wake_to_write()

    def beat(self, beats: Iterable[Item]) -> None:
        """A heartbeat is never kept for later."""
        if self._reachable:
            self.writes.put_beats(beats)
            self._wake_to_write()

    def write_last(self, items: Sequence[Item]) -> None:
        """For a stop: these go before all else, and nothing more is read."""
        self._answer_blank()
        self.writes.put_last(items)
        self._wake_to_write()

    def keep_only(self, written: set[Address], read: Collection[str]) -> None:
        self.writes.keep_only(written)
        self.unreadable = frozenset(name for name in self.unreadable if name in read)

    async def settled(self) -> None:
        """Returns once it is `idle`."""
        await self._idle.wait()

    async def run(self) -> None:
        """Connects, serves and reconnects until cancelled."""
        now = asyncio.get_running_loop().time
        failures = 0
        while True:
            started = now()
            reason = await self._connection()
            self.writes.start_over()
            self._ended_by = reason if self._answered else None
            # Gateways drop idle connections, so the reads that wait are kept when this one had worked.
            if not self._answered:
                self._give_up(reason)
            elif now() - started >= STEADY_S:
                failures = 0
                continue
            # Counted from the attempt's start, so that a timeout and a back-off do not add up.
            await asyncio.sleep(max(backoff_s(failures) - (now() - started), backoff_s(0)))
            failures += 1

    async def _connection(self) -> str:
        """Opens a connection and serves it until it fails. Returns the reason."""
        self._answered = self._writing = False
        driver, self._first_driver = self._first_driver, None
        try:
            driver = driver or self._new_driver()
            await self._serve(driver)
        except Exception as error:  # whatever a protocol library raises, polling must go on
            self._idle.clear()
            reason = str(error) if isinstance(error, LinkError) else repr(error)
        except asyncio.CancelledError:
            if driver:
                await driver.close()
            raise
        with contextlib.suppress(Exception):
            async with asyncio.timeout(GOODBYE_S):
                if driver:
                    await driver.close()
        return reason

    async def _serve(self, driver: Driver) -> NoReturn:
        if self.guard and self.guard.may_change:
            await asyncio.to_thread(self.guard.resolve, [self.name])  # a name may have come to mean another device
        await driver.connect()
        self.connections += 1
        self._reachable = True
        self._wake()
        while True:
            await self._work.wait()
            self._work.clear()
            for tags in list(self._reads):
                await self._serve_read(driver, tags)
            if self.writes:
                await self._serve_writes(driver)
            if self.writes:
                self._work.set()
            elif not self._work.is_set():
                self._idle.set()

    async def _serve_read(self, driver: Driver, tags: ReadList) -> None:
        if (answer := self._reads.get(tags)) is None:
            return
        readings = await driver.read(tags.addresses, tags.period_s or 1.0)
        readings = readings.with_words(tags.states, state_code) if readings.words else readings
        self._note_answer()
        self._note_unreadable(tags, readings)
        if not answer.done():  # otherwise a later cycle has asked, and these values are too old for it
            del self._reads[tags]
            if readings.failed and tags.period_s:
                readings.values[list(readings.failed)] = np.inf
            answer.set_result(readings.values)

    async def _serve_writes(self, driver: Driver) -> None:
        items = self.writes.take(joined=driver.joins_writes())
        barred = self.guard.barred.get(self.name) if self.guard else None
        if barred:
            unsent = [item for item in items if item[0] in barred]
            items = [item for item in items if item[0] not in barred]
        self._writing = True
        try:
            reasons = dict(await driver.write(items)) if items else {}
        except Exception:
            self.writes.lost(items, alone=self._answered)
            raise
        self._writing = False
        if items:
            self._note_answer()
        if barred:
            reasons |= {index: barred[address] for index, (address, _) in enumerate(unsent, len(items))}
            items += unsent
        self.writes.answered(items, reasons)
        if not self.writes or self.writes.doubtful_next():
            self.on_written()

    def _wake(self) -> None:
        self._idle.clear()
        self._work.set()

    def _wake_to_write(self) -> None:
        if self.writes and self._reachable:
            self._wake()

    def _note_answer(self) -> None:
        """An open socket proves little: the endpoint is up once it has answered."""
        self._answered = True
        self.up = True
        self._log.note(up=True)
        reason, self._ended_by = self._ended_by, None
        if reason and (now := asyncio.get_running_loop().time()) - self._ends_logged_at >= REMIND_S:
            self._ends_logged_at = now
            log.warning("endpoint reconnected", endpoint=self.name, reason=reason, connections=self.connections)

    def _note_unreadable(self, tags: ReadList, readings: Readings) -> None:
        if not readings.problems and not self.unreadable:
            return
        bad = {tags.names[index]: reason for index, reason in readings.problems.items()}
        for name in sorted(bad.keys() - self.unreadable):
            log.warning("tag unreadable", endpoint=self.name, tag=name, reason=bad[name])
        recovered = self.unreadable.difference(bad).intersection(tags.names)
        for name in sorted(recovered):
            log.info("tag readable", endpoint=self.name, tag=name)
        self.unreadable = self.unreadable.union(bad) - recovered

    def _give_up(self, reason: str) -> None:
        self.up = False
        self._log.note(up=False, reason=reason)
        self._idle.set()
        if not self._writing:  # a device that ignores writes may still answer reads
            self._reachable = False
            self._answer_blank()

    def _answer_blank(self) -> None:
        for tags, answer in self._reads.items():
            answer.set_result(tags.blank())
        self._reads.clear()
