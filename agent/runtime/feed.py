"""All that an output may know of the agent: snapshots, committed events, and how the wiring is doing."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import structlog

from agent.diagnosis.interface import Mask
from agent.monitor.events import Event
from agent.monitor.snapshot import Group, GroupSnapshot, Snapshot

Observer = Callable[[GroupSnapshot, GroupSnapshot], None]
"""Gets a group before and after each change. There has been a sample if their `samples` differ."""

log = structlog.get_logger()


class CycleStatus(NamedTuple):
    busy_s: float = 0.0  # spent in cycles, by the real clock
    overruns: int = 0
    delay_s: float = 0.0  # by which verdicts trail readings
    unwritten: Mask | bool = False  # (sections,): values of an earlier cycle have not been accepted


class LinkStatus(NamedTuple):
    up: bool | None
    write_failures: int
    unreadable: frozenset[str]
    server_certificate_expiry: float | None
    deaf_to: int  # addresses that it does not let the agent write


class DeliveryStatus(NamedTuple):
    """Of one destination of notifications. Counts are since the start."""

    waiting: int = 0
    sent: int = 0
    failures: int = 0
    dropped: int = 0
    trouble: str = ""  # why the last attempt failed, with no secret in it


class AgentStatus(NamedTuple):
    wall: float
    stalled: bool
    cycles: Mapping[Group, CycleStatus]
    links: Mapping[str, LinkStatus]
    certificate_expiry: Mapping[str, float]
    page_url: str = ""


class Feed:
    """Any thread may read `snapshot`, `status` and `gauges`. Observers and followers are called on the event loop.

    One that raises stops nothing, and is logged once until it works again.
    """

    def __init__(
        self, snapshot: Snapshot, status: Callable[[], AgentStatus], stored: Callable[[int], Iterable[Event]]
    ) -> None:
        self.snapshot = snapshot
        self.status = status
        self.cursor = 0  # the sequence number of the latest event
        self.certificate_expiry: dict[str, float] = {}  # of outputs that have a certificate
        self.deliveries: Mapping[str, DeliveryStatus] = {}  # by destination; replaced, never changed
        self.observers: list[Observer] = []
        self.reload_observers: list[Callable[[], object]] = []
        self.gauges: dict[str, Callable[[], float]] = {"observers_failing": lambda: len(self._failing)}
        self._stored = stored
        self._followers: list[Callable[[Event], None]] = []
        self._failing: set[Hashable] = set()

    def follow(self, follower: Callable[[Event], None], after: int | None = None) -> None:
        """Passes on each event once and in order, from the one `after` that sequence number, or else from now."""
        with self.contained(id(follower)):
            for event in self._stored(after) if after is not None and self.cursor else ():
                if event.sequence <= self.cursor:
                    follower(event)
        self._followers.append(follower)

    def announce(self, event: Event) -> None:
        self.cursor = event.sequence
        self._call(self._followers, event)

    def publish(self, after: GroupSnapshot) -> None:
        if (before := self.snapshot.groups[after.group]) is not after:
            self.snapshot = Snapshot({**self.snapshot.groups, after.group: after}, self.snapshot.places)
            self._call(self.observers, before, after)

    def regroup(self, site: Snapshot) -> None:
        """A group that stays may have changes that are not yet committed, so it shows what it showed."""
        shown = self.snapshot.groups
        self.snapshot = Snapshot({group: shown.get(group, new) for group, new in site.groups.items()}, site.places)
        self._call(self.reload_observers)

    def _call(self, outputs: Iterable[Callable[..., object]], *arguments: object) -> None:
        for output in outputs:
            with self.contained(id(output)):
                output(*arguments)

    @contextlib.contextmanager
    def contained(self, part: Hashable) -> Iterator[None]:
        try:
            yield
        except Exception:
            if part not in self._failing:
                log.exception("observer failed")
            self._failing.add(part)
        else:
            self._failing.discard(part)
