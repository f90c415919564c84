"""Attaches the history to a running agent."""

import contextlib
from collections.abc import Iterator

from agent.config.schema import Config
from agent.runtime.agent import Agent
from agent.runtime.history.recorder import Historian
from agent.runtime.history.store import HistoryStore


@contextlib.contextmanager
def recording(agent: Agent, config: Config) -> Iterator[Historian | None]:
    """None if the config keeps no history."""
    if not config.history_budget:
        yield None
        return
    store = HistoryStore(config.state_dir, config.history_budget)
    with contextlib.closing(Historian(lambda: agent.groups, store)) as recorder:
        agent.observers.append(recorder)
        agent.entry_observers.append(recorder.note)
        agent.reload_observers.append(recorder.follow)
        agent.gauges |= {"history_bytes": lambda: store.size, "history_unsaved": lambda: store.failing}
        yield recorder
