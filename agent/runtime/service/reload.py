"""SIGHUP: take up a new config, or keep the old one."""

import asyncio
import gc
import signal
from collections.abc import Callable
from dataclasses import replace

import structlog

from agent.config.schema import Config
from agent.config.wiring import Point
from agent.errors import InputError, missing_library
from agent.host import on_signal, return_free_memory
from agent.runtime.agent import Agent
from agent.runtime.cycle.assembly import assemble
from agent.runtime.service.systemd import Notifier

_NEED_RESTART = {
    "metrics_listen": "metrics.listen",
    "state_dir": "state_dir",
    "server": "server",
    "history_budget": "history",
}

log = structlog.get_logger()


class HangUp:
    """Notes a SIGHUP that comes while the agent starts, which would otherwise end it."""

    def __init__(self) -> None:
        self.asked = asyncio.Event()
        if number := getattr(signal, "SIGHUP", None):
            signal.signal(number, lambda *_: self.asked.set())


class Reloader:
    """Puts a changed config in force, or keeps the old one if it is refused."""

    def __init__(self, agent: Agent, load: Callable[[], Config], notifier: Notifier) -> None:
        self._agent = agent
        self._load = load
        self._notifier = notifier
        self._in_force = {field: getattr(agent.assembly.config, field) for field in _NEED_RESTART}
        self._cycles_to_tidy = 0
        self._one_at_a_time = asyncio.Lock()
        agent.observers.append(self._tidy_when_due)

    async def serve(self, hang_up: HangUp) -> None:
        """Tells systemd that the agent is ready, and reloads on SIGHUP. Signals during a reload cause one more."""
        asked = hang_up.asked
        on_signal("SIGHUP", asked.set)
        while True:
            self._notifier.send("READY=1")
            await asked.wait()
            asked.clear()
            self._notifier.reloading()
            await self.reload()

    async def reload(self, load: Callable[[], Config] | None = None, relearned: frozenset[str] = frozenset()) -> bool:
        """Whether the config was taken. By default it is read again."""
        async with self._one_at_a_time:
            agent = self._agent
            old = self._agent.assembly
            try:
                new = await asyncio.to_thread(
                    lambda: assemble((load or self._load)(), dry_run=agent.dry_run, before=old)
                )
                await agent.reassemble(replace(new, relearned=relearned))
            except Exception as error:  # no config may stop an agent that runs
                agent.reload_failed = True
                log.error("reload refused", reason=_reason(error))
                return False
        self._cycles_to_tidy = 2 * len(agent.groups)
        agent.reload_failed &= load is not None  # the config on disk may still be one that was refused
        now, was = new.config.sections.keys(), old.config.sections.keys()
        log.info(
            "reloaded", added=sorted(now - was), removed=sorted(was - now), changed=sorted((now & was) - new.unchanged)
        )
        dropped = _written(old.config) - _written(new.config)
        if left := sorted(f"{point.endpoint}: {point.address}" for point in dropped):
            log.warning("no longer written", count=len(left), addresses=left[:20])
        if keys := [key for field, key in _NEED_RESTART.items() if getattr(new.config, field) != self._in_force[field]]:
            log.warning("restart needed", keys=keys)
        return True

    def _tidy_when_due(self, *_: object) -> None:
        """Collects garbage some cycles after a reload, since observers hold the old groups until then."""
        if self._cycles_to_tidy:
            self._cycles_to_tidy -= 1
            if not self._cycles_to_tidy:
                gc.unfreeze()
                gc.collect()  # loading a config leaves reference cycles, which a quiet agent seldom collects
                gc.freeze()
                return_free_memory()


def _written(config: Config) -> set[Point]:
    return {point for section in config.sections.values() for point in section.write.points().values()}


def _reason(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and (cure := missing_library(error)):
        return cure
    return str(error) if isinstance(error, InputError) else repr(error)
