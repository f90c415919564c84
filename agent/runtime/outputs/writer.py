"""The only way from a section to an endpoint's writes."""

import asyncio
import contextlib
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import structlog

from agent.config.wiring import Point
from agent.diagnosis.interface import Mask
from agent.monitor.snapshot import Group, GroupSnapshot, Snapshot
from agent.runtime.link.link import Link
from agent.runtime.link.write_queue import Item
from agent.runtime.outputs.shared_tags import SharedTags
from agent.runtime.outputs.written_tags import Write, WrittenTags
from drivers.interface import Address

LONGEST_STOP_S = 60.0
_SAY_NOT_WATCHED = "state", "alarm_word", "health", "message"
_LISTED = 20  # addresses in a log line

log = structlog.get_logger()


class Writer:
    """With `dry_run`, it writes nothing."""

    def __init__(self, *, dry_run: bool) -> None:
        self._silent = dry_run
        self._groups: Mapping[Group, WrittenTags] = {}
        self._links: Mapping[str, Link] = {}
        self._shared = SharedTags()
        self._stamps = itertools.count(1)

    def follow(self, groups: Mapping[Group, WrittenTags], links: Mapping[str, Link]) -> None:
        """A section's heartbeat counts on in its new group."""
        counts = {
            section.name: count
            for group, tags in self._groups.items()
            for section, count in zip(group.sections, tags.heartbeats.counts.tolist(), strict=True)
        }
        self._shared.follow(section for group in groups for section in group.sections)
        for group, tags in groups.items():
            tags.shared = self._shared
            tags.heartbeats.counts[:] = [counts.get(section.name, 0) for section in group.sections]
        self._groups, self._links = groups, links
        for link in links.values():
            link.on_written = self._release_beats

    def write(self, snapshot: GroupSnapshot, now: float, *, cycled: bool) -> list[tuple[int, Exception]]:
        """Only a cycle moves the heartbeats. Gives the rows whose values could not be worked out."""
        tags = self._groups[snapshot.group]
        if self._silent or not tags.endpoints:
            return []
        again = tags.due_for_refresh(now) if cycled else ()
        items, stamp = _by_endpoint(tags.changed(snapshot, again)), next(self._stamps)
        for endpoint in tags.endpoints:
            self._links[endpoint].write(items[endpoint], stamp, refresh=bool(again))
        if cycled:
            self._beat(tags.heartbeats.after_cycle(stamp, tags.failed, self._owed(tags)))
        return list(tags.failed.items())

    def let_go(self, site: Snapshot, leaving: Collection[Point]) -> dict[str, list[Item]]:
        """By endpoint, the values which say that these addresses are not watched. Flags stay as they are."""
        last = []
        for group, tags in () if self._silent else self._groups.items():
            for section, key, (point, value) in tags.last_words(site.groups[group], leaving):
                if key.partition(".")[0] in _SAY_NOT_WATCHED:
                    last.append((point, value))
                elif key.partition(".")[0] in ("fault", "flags") and value:
                    log.warning(
                        "flag left up", section=section, key=key, endpoint=point.endpoint, address=str(point.address)
                    )
        return _by_endpoint(last)

    def unwritten(self, group: Group) -> Mask | bool:
        return tags.heartbeats.unwritten if (tags := self._groups.get(group)) else False

    async def sign_off(self, site: Snapshot, patience_s: float) -> None:
        """Writes `no-data` for every section, and waits as long as some value is accepted every `patience_s`."""
        if self._silent:
            return
        self._silent = True
        ranked = [each for group, tags in self._groups.items() for each in tags.on_exit(site.groups[group])]
        ranked.sort(key=lambda each: each[0])
        items = _by_endpoint(write for _, write in ranked)
        for name, link in self._links.items():
            link.write_last(items[name])
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(LONGEST_STOP_S):
                    await self._while_progressing(patience_s)
        finally:
            for name, link in self._links.items():
                if left := [str(address) for address in link.writes.owed()]:
                    log.error("not written at the stop", endpoint=name, count=len(left), addresses=left[:_LISTED])

    async def _while_progressing(self, patience_s: float) -> None:
        links = self._links.values()
        fewest = float("inf")
        while 0 < (left := sum(len(link.writes.owed()) for link in links)) < fewest:
            fewest = left
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    for link in links:
                        await link.settled()

    def _owed(self, tags: WrittenTags) -> dict[str, dict[Address, int]]:
        return {endpoint: self._links[endpoint].writes.owed() for endpoint in tags.endpoints}

    def _release_beats(self) -> None:
        for tags in self._groups.values():
            if tags.heartbeats.waiting and not self._silent:
                self._beat(tags.heartbeats.release(self._owed(tags)))

    def _beat(self, beats: Iterable[Write]) -> None:
        for endpoint, items in _by_endpoint(beats).items():
            self._links[endpoint].beat(items)


async def write_once(link: Link, items: list[Item], timeout_s: float, ending: asyncio.Task[None] | None) -> None:
    """They are not tried again. `ending` is the link's task, if it is to end afterwards."""
    link.beat(items)
    failures, done = link.writes.failures, False
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(link.settled(), min(timeout_s * len(items), LONGEST_STOP_S))
        done = bool(link.up) and link.writes.failures == failures
    if not done:
        addresses = [str(address) for address, _ in items[:_LISTED]]
        log.error("may still say that it is watched", endpoint=link.name, count=len(items), addresses=addresses)
    if ending:
        ending.cancel()


def _by_endpoint(values: Iterable[Write]) -> defaultdict[str, list[Item]]:
    items: defaultdict[str, list[Item]] = defaultdict(list)
    for point, value in values:
        items[point.endpoint].append((point.address, value))
    return items
