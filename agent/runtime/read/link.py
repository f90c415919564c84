"""One supervised connection to an endpoint. Callers leave requests and never wait on the wire themselves."""

import asyncio
import contextlib
import random
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import structlog

from agent.diagnosis.interface import Array
from agent.runtime.read.link_log import LinkLog
from drivers.casting import Count
from drivers.interface import Address, Driver, LinkError, Readings, Value

FIRST_BACKOFF_S = 0.25
LONGEST_BACKOFF_S = 3.0
STEADY_S = 1.0  # a connection that answers, but ends sooner than this, still counts as a failure
LOSSES_TO_REPORT = 3  # of one address in a row, on connections that answered something else
GOODBYE_S = 0.25  # for closing a failed connection, whose peer is probably not listening

log = structlog.get_logger()


def backoff_s(failures: int) -> float:
    """Doubles up to the cap. The jitter keeps a fleet of agents from calling a restarted PLC all at once."""
    return min(LONGEST_BACKOFF_S, FIRST_BACKOFF_S * 2.0 ** min(failures, 16)) * random.uniform(0.5, 1.0)


@dataclass(frozen=True, eq=False)
class ReadList:
    """Tags that are read together, time after time."""

    names: tuple[str, ...]
    addresses: tuple[Address, ...]

    def blank(self) -> Array:
        return np.full(len(self.names), np.nan)


class Link:
    """Serves reads and writes over one endpoint's driver, and reconnects."""

    def __init__(self, name: str, new_driver: Callable[[], Driver], values_per_write: int = 1) -> None:
        self.name = name
        self.up: bool | None = None  # None until the first attempt ends
        self.write_failures = 0
        self.connections = 0
        self._log = LinkLog(name)
        self._values_per_write = values_per_write
        self._new_driver = new_driver
        self._driver = new_driver()  # now, since loading a protocol's library would hold up the first cycle
        self._reachable = True  # connected, or about to be: a read is worth queueing
        self._answered = False  # on the present connection
        self._writing = False
        self._reads: dict[ReadList, asyncio.Future[Array]] = {}
        self._values: dict[Address, Value] = {}  # the current value of each address that is ours to write
        self._unsent: dict[Address, None] = {}
        self._refused: set[Address] = set()
        self._losses: Counter[Address] = Counter()
        self._bad_tags: set[str] = set()
        self._work = asyncio.Event()
        self._idle = asyncio.Event()

    def read(self, tags: ReadList) -> asyncio.Future[Array]:
        """The tags' values, NaN where bad. While the endpoint is down they are all NaN, at once."""
        answer: asyncio.Future[Array] = asyncio.get_running_loop().create_future()
        if not self._reachable:
            answer.set_result(tags.blank())
            return answer
        if overtaken := self._reads.get(tags):
            overtaken.set_result(tags.blank())
        self._reads[tags] = answer
        self._wake()
        return answer

    def write(self, items: Iterable[tuple[Address, Value]], *, refresh: bool = False) -> None:
        """Queue the values that changed, or all for a refresh, and any that the endpoint refused before."""
        self._unsent.update(dict.fromkeys(self._refused))
        for address, value in items:
            if refresh or self._values.get(address) != value:
                self._values[address] = value
                self._unsent[address] = None
        if self._unsent and self._reachable:
            self._wake()

    def keep_only(self, addresses: set[Address]) -> None:
        """Forgets every other value, so that neither a retry nor a reconnection sends it."""
        self._values = {address: value for address, value in self._values.items() if address in addresses}
        self._unsent = {address: None for address in self._unsent if address in addresses}
        self._refused &= addresses

    async def settled(self) -> None:
        """Returns when all that was asked is done, or the endpoint is down."""
        await self._idle.wait()

    async def run(self) -> None:
        """Connects, serves and reconnects until cancelled."""
        now = asyncio.get_running_loop().time
        failures = 0
        while True:
            started = now()
            self._answered = self._writing = False
            try:
                await self._use_connection()
            except Exception as error:  # whatever a protocol library raises, polling must go on
                self._idle.clear()
                reason = str(error) if isinstance(error, LinkError) else repr(error)
            except asyncio.CancelledError:
                await self._driver.close()
                raise
            with contextlib.suppress(Exception):
                async with asyncio.timeout(GOODBYE_S):
                    await self._driver.close()
            self._driver = self._new_driver()
            # Gateways drop idle connections, so the reads that wait are kept when this one had worked.
            if not self._answered:
                self._give_up(reason)
            elif now() - started >= STEADY_S:
                failures = 0
                continue
            # Counted from the attempt's start, so that a timeout and a back-off do not add up.
            await asyncio.sleep(max(backoff_s(failures) - (now() - started), backoff_s(0)))
            failures += 1

    async def _use_connection(self) -> None:
        driver = self._driver
        await driver.connect()
        self.connections += 1
        self._reachable = True
        # A restarted PLC has lost them all. Heartbeats come last, to vouch for the rest.
        self._unsent = dict.fromkeys(sorted(self._values, key=lambda each: isinstance(self._values[each], Count)))
        self._wake()
        while True:
            await self._work.wait()
            self._work.clear()
            for tags in list(self._reads):
                await self._serve_read(driver, tags)
            if self._unsent:
                await self._serve_writes(driver)
            if self._unsent:
                self._work.set()
            elif not self._work.is_set():
                self._idle.set()

    async def _serve_read(self, driver: Driver, tags: ReadList) -> None:
        answer = self._reads[tags]
        readings = await driver.read(tags.addresses)
        self._note_answer()
        self._note_bad_tags(tags, readings)
        if not answer.done():  # otherwise a later cycle has asked, and these values are too old for it
            del self._reads[tags]
            answer.set_result(readings.values)

    async def _serve_writes(self, driver: Driver) -> None:
        """One request's worth, so that a read never waits behind a long queue of writes."""
        items = [(address, self._values[address]) for address in islice(self._unsent, self._next_write_size())]
        for address, _ in items:
            del self._unsent[address]
        self._writing = True
        try:
            reasons = await driver.write(items)
        except Exception:
            self.write_failures += len(items)
            self._note_lost([address for address, _ in items])
            raise
        if self._losses:
            for address, _ in items:
                del self._losses[address]
        self._writing = False
        self._note_answer()
        self.write_failures += len(reasons)
        if not reasons and not self._refused:
            return
        for index, (address, _) in enumerate(items):
            if address not in self._values:  # given up while the request was under way
                continue
            if index in reasons and address not in self._refused:
                self._refused.add(address)
                log.warning("write refused", endpoint=self.name, address=str(address), reason=reasons[index])
            elif index not in reasons and address in self._refused:
                self._refused.remove(address)
                log.info("write accepted", endpoint=self.name, address=str(address))

    def _next_write_size(self) -> int:
        if self._values_per_write > 1:
            return self._values_per_write
        waiting = iter(self._unsent)
        first = next(waiting, None)
        return 1 + first.sharing_a_write(waiting) if isinstance(first, Address) else 1

    def _note_lost(self, addresses: list[Address]) -> None:
        for address in addresses:  # to the back, in case it is one of these that the device chokes on
            if address in self._values:
                self._values[address] = self._values.pop(address)
        if self._answered:
            self._losses.update(addresses)
            if self._losses[addresses[0]] == LOSSES_TO_REPORT:
                log.warning("write unanswered", endpoint=self.name, address=str(addresses[0]))

    def _wake(self) -> None:
        self._idle.clear()
        self._work.set()

    def _note_answer(self) -> None:
        """An open socket proves little: the endpoint is up once it has answered."""
        self._answered = True
        self.up = True
        self._log.note(up=True)

    def _note_bad_tags(self, tags: ReadList, readings: Readings) -> None:
        if not readings.problems and not self._bad_tags:
            return
        bad = {tags.names[index]: reason for index, reason in readings.problems.items()}
        for name in sorted(bad.keys() - self._bad_tags):
            log.warning("tag unreadable", endpoint=self.name, tag=name, reason=bad[name])
        recovered = (self._bad_tags - bad.keys()).intersection(tags.names)
        for name in sorted(recovered):
            log.info("tag readable", endpoint=self.name, tag=name)
        self._bad_tags = (self._bad_tags | bad.keys()) - recovered

    def _give_up(self, reason: str) -> None:
        self.up = False
        self._log.note(up=False, reason=reason)
        self._idle.set()
        if self._writing:  # a device that ignores writes may still answer reads
            return
        self._reachable = False
        for tags, answer in self._reads.items():
            answer.set_result(tags.blank())
        self._reads.clear()
