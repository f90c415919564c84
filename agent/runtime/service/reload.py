"""Puts a changed config or model in force, or keeps the old one if it is refused."""

import asyncio
import gc
from collections.abc import Callable, Collection
from dataclasses import replace
from operator import attrgetter

import structlog

from agent.config.model_file import load_model
from agent.config.schema import Config
from agent.errors import InputError, missing_library
from agent.host import return_free_memory
from agent.monitor.commands import Remark
from agent.monitor.events import AGENT
from agent.runtime.agent import Agent
from agent.runtime.cycle.assembly import assemble
from agent.runtime.inputs.commands import Reload, SwapModels
from agent.runtime.service.systemd import Systemd
from agent.wording.sections import MODEL_IN_FORCE, MODEL_REFUSED

_NEED_RESTART = {
    "metrics_listen": "metrics.listen",
    "page.tls": "metrics.tls",
    "state_dir": "state_dir",
    "server": "server",
    "history_budget": "history",
}

log = structlog.get_logger()


class Reloader:
    def __init__(self, agent: Agent, load: Callable[[], Config], systemd: Systemd) -> None:
        self._agent = agent
        self._load = load
        self._systemd = systemd
        self._in_force = {field: attrgetter(field)(agent.assembly.config) for field in _NEED_RESTART}
        self._failed = False
        self._cycles_to_tidy = 0
        self._one_at_a_time = asyncio.Lock()
        agent.handlers |= {Reload: self._reload, SwapModels: self._swap}
        agent.feed.observers.append(self._tidy_when_due)
        agent.feed.gauges["reload_failed"] = lambda: self._failed

    async def _reload(self, _: Reload) -> bool:
        self._systemd.reloading()
        self._failed = not await self._take_up(self._load)
        self._systemd.send("READY=1")
        return not self._failed

    async def _swap(self, command: SwapModels) -> bool:
        """Only the models are read again, so an edit of the config that is under way has no effect."""
        if not (names := sorted(command.sections & self._agent.assembly.config.sections.keys())):
            return False
        done = await self._take_up(lambda: _with_models(self._agent.assembly.config, names), names)
        self._failed |= not done  # the config on disk may still be one that was refused
        for name in names:
            self._agent.submit(Remark(name, AGENT, "model", MODEL_IN_FORCE if done else MODEL_REFUSED))
        return done

    async def _take_up(self, load: Callable[[], Config], relearned: Collection[str] = ()) -> bool:
        async with self._one_at_a_time:
            agent, old = self._agent, self._agent.assembly
            try:
                new = await asyncio.to_thread(lambda: assemble(load(), dry_run=agent.dry_run, before=old))
                _refuse_losses(old.config, new.config)
                await agent.reassemble(new, relearned)
            except Exception as error:  # no config may stop an agent that runs
                log.error("reload refused", reason=_reason(error))
                return False
        self._cycles_to_tidy = 2 * len(new.groups)
        now, was = new.config.sections.keys(), old.config.sections.keys()
        log.info(
            "reloaded", added=sorted(now - was), removed=sorted(was - now), changed=sorted((now & was) - new.unchanged)
        )
        if left := sorted(f"{point.endpoint}: {point.address}" for point in new.abandoned):
            log.warning("no longer written", count=len(left), addresses=left[:20])
        if keys := [
            key for field, key in _NEED_RESTART.items() if attrgetter(field)(new.config) != self._in_force[field]
        ]:
            log.warning("restart needed", keys=keys)
        return True

    def _tidy_when_due(self, *_: object) -> None:
        """Collects garbage some cycles after a reload, since outputs hold the old groups until then."""
        if self._cycles_to_tidy:
            self._cycles_to_tidy -= 1
            if not self._cycles_to_tidy:
                gc.unfreeze()
                gc.collect()  # loading a config leaves reference cycles, which a quiet agent seldom collects
                gc.freeze()
                return_free_memory()


def _refuse_losses(old: Config, new: Config) -> None:
    """A section that runs is better left as it is than put out."""
    for name, section in new.sections.items():
        if section.trouble and name in old.sections and not old.sections[name].trouble:
            raise InputError(section.trouble.message)


def _with_models(config: Config, names: Collection[str]) -> Config:
    sections = dict(config.sections)
    for name in names:
        model, old = load_model(sections[name].model_path), sections[name].fitted
        if not old or (model.suspects, model.planned, model.period_s) != (old.suspects, old.planned, old.period_s):
            raise InputError(f"{sections[name].model_path} has other tags than the running model. Reload the agent.")
        sections[name] = sections[name].with_model(model)
    return replace(config, sections=sections)


def _reason(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and (cure := missing_library(error)):
        return cure
    return str(error) if isinstance(error, InputError) else repr(error)
