"""Findings that people have entered. Every shard reads them all, and takes those that concern its own sections."""

import asyncio
from collections.abc import Callable, Sequence
from pathlib import Path

import structlog

from agent.monitor.findings import Finding
from agent.runtime.store.findings_file import add_findings, read_findings, stamp
from agent.runtime.worker import Worker

log = structlog.get_logger()


class FindingsReader:
    """Making one reads what is `known` so far. `heard` then gets those that are new, or newly withdrawn."""

    def __init__(self, folders: Sequence[Path], heard: Callable[[list[Finding]], None]) -> None:
        self.troubles: frozenset[str] = frozenset()  # of the last reading
        self._folders, self._heard = folders, heard
        self._stamps: object = None
        self._worker = Worker("findings")
        self.known = self._read() or []

    def poll(self) -> None:
        """Call it every second. It never waits for the disk."""
        if not self._worker.jobs:
            asyncio.wrap_future(self._worker.submit(self._read)).add_done_callback(self._take)

    async def enter(self, finding: Finding) -> bool:
        """Adds it to the first folder's file. False if that says as much already."""

        def add() -> bool:
            known = read_findings(self._folders, lambda _: None)
            if any(each.id == finding.id and (finding.withdrawn is None or each.withdrawn) for each in known):
                return False
            add_findings(self._folders[0], [finding])
            return True

        return await asyncio.wrap_future(self._worker.submit(add))

    def close(self) -> None:
        """A reading that is under way is left to the next start."""
        self._heard = lambda _: None

    def _take(self, reading: asyncio.Future[list[Finding] | None]) -> None:
        if (found := reading.result()) is not None:
            before, self.known = set(self.known), found
            self._heard([each for each in found if each not in before])

    def _read(self) -> list[Finding] | None:
        """None if nothing has changed."""
        if (stamps := list(map(stamp, self._folders))) == self._stamps:
            return None
        troubles: list[str] = []
        self._stamps, found = stamps, read_findings(self._folders, troubles.append)
        for trouble in sorted(set(troubles) - self.troubles)[:20]:
            log.error("findings not read", reason=trouble)
        self.troubles = frozenset(troubles)
        return found
