"""An endpoint's changes of state in the log: one line each, or one line for a whole spell of flapping."""

import asyncio
from collections import deque

import structlog

CALM_S = 60.0
FLAPPING_CHANGES = 6  # within CALM_S

log = structlog.get_logger()


class LinkLog:
    def __init__(self, endpoint: str) -> None:
        self._endpoint = endpoint
        self._up: bool | None = None
        self._changes: deque[float] = deque(maxlen=FLAPPING_CHANGES)
        self._flapping = False

    def note(self, *, up: bool, reason: str = "") -> None:
        """Call with every answer and every failed attempt."""
        now = asyncio.get_running_loop().time()
        changed = up != self._up
        self._up = up
        if changed:
            self._changes.append(now)
        if self._flapping:
            if now - self._changes[-1] < CALM_S:
                return
            self._flapping = False
        elif not changed:
            return
        if len(self._changes) == FLAPPING_CHANGES and now - self._changes[0] < CALM_S:
            self._flapping = True
            log.warning("endpoint flapping", endpoint=self._endpoint, reason=reason)
        elif up:
            log.info("endpoint up", endpoint=self._endpoint)
        else:
            log.warning("endpoint down", endpoint=self._endpoint, reason=reason)
