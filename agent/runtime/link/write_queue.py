"""The values that one endpoint should hold, and which of them it has yet to accept."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice

import structlog

from drivers.interface import Address, Value

LOSSES_TO_REPORT = 3  # of one address in a row, on connections that answered something else
LONG_AGO = 0  # the stamp of a value that was refused, or that the endpoint may have lost

Item = tuple[Address, Value]

log = structlog.get_logger()


class WriteQueue:
    """A value is kept, and sent again until it is accepted. A heartbeat is sent once, or not at all."""

    def __init__(self, endpoint: str, values_per_write: int) -> None:
        self.failures = 0
        self._endpoint = endpoint
        self._values_per_write = values_per_write
        self._values: dict[Address, Value] = {}
        self._unsent: dict[Address, Value] = {}
        self._owed: dict[Address, int] = {}
        self._under_way: dict[Address, int] = {}
        self._refused: set[Address] = set()
        self._losses: Counter[Address] = Counter()

    def __bool__(self) -> bool:
        return bool(self._unsent)

    def deaf_to(self) -> int:
        """How many addresses it refuses, or leaves unanswered time after time."""
        return len(
            self._refused.union(each for each, count in self._losses.copy().items() if count >= LOSSES_TO_REPORT)
        )

    def owed(self) -> dict[Address, int]:
        """The addresses that may not hold their value, each with the stamp of its oldest unaccepted `put`."""
        return self._owed | self._under_way

    def put(self, items: Iterable[Item], stamp: int, *, refresh: bool = False) -> None:
        """Queues the values that changed, or all for a refresh, and any that the endpoint refused before."""
        self._unsent.update({address: self._values[address] for address in self._refused if address in self._values})
        for address, value in items:
            if self._values.get(address) != value:
                self._values[address] = self._unsent[address] = value
                self._owed.setdefault(address, stamp)
            elif refresh:
                self._unsent[address] = value

    def put_beats(self, beats: Iterable[Item]) -> None:
        for address, value in beats:
            self._unsent[address] = value
            self._owed[address] = LONG_AGO

    def put_last(self, items: Sequence[Item]) -> None:
        """These go before all else, in this order. Heartbeats and refreshes that wait are dropped."""
        self._owed = {address: since for address, since in self._owed.items() if address in self._values}
        self.put(items, LONG_AGO)
        self._values = dict(items) | self._values
        self._unsent = {address: value for address, value in self._values.items() if address in self._owed}

    def keep_only(self, addresses: set[Address]) -> None:
        """Forgets every other value, so that neither a retry nor a reconnection sends it."""
        for kept in (self._values, self._unsent, self._owed, self._under_way, self._losses):
            for address in kept.keys() - addresses:
                del kept[address]
        self._refused &= addresses

    def doubtful_next(self) -> bool:
        """Whether the next request holds an address that has gone unanswered."""
        return bool(self._unsent) and next(iter(self._unsent)) in self._losses

    def take(self, *, joined: bool) -> list[Item]:
        """One request's worth, so that a read never waits behind a long queue of writes."""
        if self.doubtful_next():
            self._unsent = dict(sorted(self._unsent.items(), key=lambda item: item[0] in self._losses))
        size = self._values_per_write
        waiting = iter(self._unsent)
        if joined and size == 1 and isinstance(first := next(waiting), Address):
            size += first.sharing_a_write(waiting)
        items = list(islice(self._unsent.items(), size))
        for address, _ in items:
            del self._unsent[address]
        self._under_way = {address: self._owed.pop(address) for address, _ in items if address in self._owed}
        return items

    def answered(self, items: Sequence[Item], reasons: Mapping[int, str]) -> None:
        """`reasons` are those of the items that were refused."""
        self._under_way = {}
        self.failures += len(reasons)
        if not (reasons or self._refused or self._losses):
            return
        for index, (address, _) in enumerate(items):
            del self._losses[address]
            if index in reasons:
                if address in self._values:
                    self._owed[address] = LONG_AGO
                if address not in self._refused:
                    self._refused.add(address)
                    log.warning("write refused", endpoint=self._endpoint, address=str(address), reason=reasons[index])
            elif address in self._refused:
                self._refused.remove(address)
                log.info("write accepted", endpoint=self._endpoint, address=str(address))

    def lost(self, items: Sequence[Item], *, alone: bool) -> None:
        """The connection failed while `items` were being written. With `alone`, it had answered other requests."""
        self.failures += len(items)
        for address, _ in items:  # to the back, in case it is one of these that the device chokes on
            if address in self._values:
                self._values[address] = self._values.pop(address)
        if alone:
            self._losses.update(address for address, _ in items)
            if self._losses[items[0][0]] == LOSSES_TO_REPORT:
                log.warning("write unanswered", endpoint=self._endpoint, address=str(items[0][0]))

    def start_over(self) -> None:
        """The connection has ended, and a PLC that restarts loses every value."""
        self._unsent = dict(self._values)
        self._owed = dict.fromkeys(self._values, LONG_AGO)
        self._under_way = {}
