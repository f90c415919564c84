"""Chooses among an endpoint's redundant servers: the first that is healthy, or else the least degraded."""

import asyncio
import contextlib
import math

from drivers.interface import LinkError
from drivers.opcua.session import HEALTHY, Session
from drivers.opcua.settings import OpcUaSettings

# The last server is tried this long after the first, so that a silent one does not cost a whole timeout.
HEAD_START_S = 0.5
LOOK_EVERY_S = 5.0  # between checks of the other servers, while the one in use is degraded


async def open_session(settings: OpcUaSettings, urls: tuple[str, ...] = ()) -> Session:
    """Every other session is closed before this returns."""
    urls = urls or (settings.url, *settings.standby)
    attempts: dict[asyncio.Task[int], Session] = {}
    winner: Session | None = None
    now = asyncio.get_running_loop().time
    settle_at = math.inf  # when to stop waiting for a healthy server, and take a degraded one
    try:
        while winner is None:
            if len(attempts) < len(urls):
                session = Session(settings, urls[len(attempts)])
                attempts[asyncio.create_task(_open(session, settings))] = session
            if pending := [task for task in attempts if not task.done()]:
                patience = HEAD_START_S / (len(urls) - 1) if len(attempts) < len(urls) else settle_at - now()
                await asyncio.wait(pending, timeout=min(patience, 3600), return_when=asyncio.FIRST_COMPLETED)
            opened = [task for task in attempts if task.done() and not task.exception()]
            over = len(attempts) == len(urls) and (now() >= settle_at or all(task.done() for task in attempts))
            if best := max(opened, key=asyncio.Task.result, default=None):
                settle_at = min(settle_at, now() + HEAD_START_S + settings.timeout)
                winner = attempts[best] if over or best.result() == HEALTHY else None
            elif over:
                reasons = [str(task.exception()) for task in attempts]
                named = "; ".join(f"{url}: {reason}" for url, reason in zip(urls, reasons, strict=True))
                raise LinkError(named if settings.standby else reasons[0])
    finally:
        try:
            await asyncio.gather(*(_drop(task, session) for task, session in attempts.items() if session is not winner))
        except asyncio.CancelledError:
            if winner:
                await winner.close()
            raise
    return winner


class FailoverMonitor:
    """While the server in use is degraded, it looks for a better one, without holding up a read."""

    def __init__(self, settings: OpcUaSettings, session: Session) -> None:
        self._settings, self._session = settings, session
        self._level = HEALTHY
        self._looking: asyncio.Task[str] | None = None

    async def require_best(self) -> None:
        """Raises LinkError if another is better, so that a new connection goes there and writes every value to it."""
        self._level = await self._session.service_level()
        if self._level == HEALTHY:
            await self.close()
        elif self._looking is None:
            self._looking = asyncio.create_task(self._look())
        elif self._looking.done():
            raise LinkError(f"the server is degraded, and {self._looking.result()} is in better health")

    async def close(self) -> None:
        looking, self._looking = self._looking, None
        if looking:
            looking.cancel()
            await asyncio.wait([looking])

    async def _look(self) -> str:
        others = tuple(url for url in (self._settings.url, *self._settings.standby) if url != self._session.url)
        while True:
            with contextlib.suppress(LinkError):
                session = await open_session(self._settings, others)
                try:
                    if await session.service_level() > self._level:
                        return session.url
                finally:
                    await session.close()
            await asyncio.sleep(LOOK_EVERY_S)


async def _open(session: Session, settings: OpcUaSettings) -> int:
    await session.open()
    return await session.service_level() if settings.standby else HEALTHY


async def _drop(attempt: asyncio.Task[int], session: Session) -> None:
    attempt.cancel()
    try:
        await asyncio.gather(attempt, return_exceptions=True)
    finally:
        await session.close()
