"""The only way from a section to an endpoint's writes."""

import asyncio
import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import structlog

from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.link.link import Link
from agent.runtime.link.write_queue import Item
from agent.runtime.write.outputs import Write
from drivers.interface import Address

REFRESH_S = 30.0
LONGEST_STOP_S = 60.0
_REFRESHED_AT_ONCE = 100  # sections, or more if the refresh could not otherwise be done in time
_LISTED = 20  # addresses in a log line

log = structlog.get_logger()


class Writer:
    """With `dry_run`, it writes nothing."""

    def __init__(self, *, dry_run: bool) -> None:
        self._silent = dry_run
        self._groups: Sequence[SectionGroup] = ()
        self._links: Mapping[str, Link] = {}
        self._stamps = itertools.count(1)
        self._refreshed: dict[SectionGroup, tuple[float, int]] = {}  # when a refresh began, and its next row

    def follow(self, groups: Sequence[SectionGroup], links: Mapping[str, Link]) -> None:
        self._groups = groups
        self._links = links
        self._refreshed = {group: at for group, at in self._refreshed.items() if group in groups}
        for link in links.values():
            link.on_written = self._release_beats

    def after_cycle(self, group: SectionGroup, now: float) -> None:
        if self._silent or not group.outputs.endpoints:
            return
        again = self._due_for_refresh(group, now)
        stamp = self._write(group, group.outputs.after(group, group.alarmed, also=again), refresh=bool(again))
        self._beat(group.heartbeats.after_cycle(stamp, group.outputs.failed, self._owed(group)))

    def _due_for_refresh(self, group: SectionGroup, now: float) -> range:
        """A large group's rows take turns, so that no cycle bears them all."""
        began, first = self._refreshed.get(group, (now, 0))
        count = len(group.sections)
        if first == count and now - began >= REFRESH_S:
            began, first = now, 0
        end = min(first + max(_REFRESHED_AT_ONCE, math.ceil(count * group.period_s / REFRESH_S)), count)
        self._refreshed[group] = began, end
        return range(first, end)

    def after_command(self, group: SectionGroup, row: int) -> None:
        if not self._silent:
            self._write(group, group.outputs.of(group, [row]))

    async def sign_off(self, patience_s: float) -> None:
        """Writes `no-data` for every section, and waits as long as some value is accepted every `patience_s`."""
        if self._silent:
            return
        self._silent = True
        ranked = [each for group in self._groups for each in group.outputs.on_exit(group)]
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

    def _write(self, group: SectionGroup, values: Iterable[Write], *, refresh: bool = False) -> int:
        items = _by_endpoint(values)
        stamp = next(self._stamps)
        for endpoint in group.outputs.endpoints:
            self._links[endpoint].write(items[endpoint], stamp, refresh=refresh)
        return stamp

    def _owed(self, group: SectionGroup) -> dict[str, dict[Address, int]]:
        return {endpoint: self._links[endpoint].writes.owed() for endpoint in group.outputs.endpoints}

    def _release_beats(self) -> None:
        if self._silent:
            return
        for group in self._groups:
            if group.heartbeats.waiting:
                self._beat(group.heartbeats.release(self._owed(group)))

    def _beat(self, beats: Iterable[Write]) -> None:
        for endpoint, items in _by_endpoint(beats).items():
            self._links[endpoint].beat(items)


def _by_endpoint(values: Iterable[Write]) -> defaultdict[str, list[Item]]:
    items: defaultdict[str, list[Item]] = defaultdict(list)
    for point, value in values:
        items[point.endpoint].append((point.address, value))
    return items
