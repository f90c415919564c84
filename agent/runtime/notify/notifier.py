"""Looks at the site twice a second, on a thread of its own, so that no cycle waits for a disk or a network."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from agent.config.notify_keys import DestinationKeys
from agent.runtime.clock import Clock
from agent.runtime.feed import Feed
from agent.runtime.notify.briefing import Site
from agent.runtime.notify.destination import Destination
from agent.runtime.notify.threads import Threads
from agent.runtime.store.outbox import Outbox

LOOK_EVERY_S = 0.5
SETTLED_AFTER_S = 600.0  # from a start, since the worklist fills by turns
LAST_MESSAGE_S = 2.0  # at a stop, for one that is being sent
_THREADS, _TOLD = "threads", "told "


class Notifier:
    """`destinations` gives those of the config that is in force. A message is saved before it is first sent."""

    def __init__(
        self, feed: Feed, destinations: Callable[[], Mapping[str, DestinationKeys]], state_dir: Path, clock: Clock
    ) -> None:
        self._feed, self._keys, self._clock = feed, destinations, clock
        self._began = clock.now()
        self._outbox = Outbox(state_dir)
        self._woken = threading.Event()
        state, queues = self._outbox.load()
        self._threads = Threads(state.pop(_THREADS, {}))
        told = {name.removeprefix(_TOLD): each for name, each in state.items()}
        self._destinations = {name: Destination(name, each, queues.get(name, ())) for name, each in told.items()}
        feed.gauges["notifications_unsaved"] = lambda: self._outbox.failing

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        stopping = threading.Event()

        def work() -> None:
            while not stopping.is_set():
                self._woken.clear()
                with self._feed.contained(self):
                    self.look()
                self._woken.wait(LOOK_EVERY_S)
            with self._feed.contained(self):
                self.close()

        thread = threading.Thread(target=work, name="notifier", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stopping.set()
            self._woken.set()
            thread.join(2 * LAST_MESSAGE_S)

    def look(self) -> None:
        keys, now = self._keys(), self._clock.now()
        if not (keys or self._destinations):
            return
        self._destinations = {name: self._destinations.get(name) or Destination(name, {}, ()) for name in keys}
        snapshot, agent = self._feed.snapshot, self._feed.status()
        threads, settled = self._threads.follow(snapshot, agent.wall), now - self._began > SETTLED_AFTER_S
        site = Site(snapshot, threads, self._threads.lull.keys(), agent.wall, agent.page_url, settled)
        for name, destination in self._destinations.items():
            destination.add(destination.briefing.news(keys[name], site))
        self._take_stock()
        for name, destination in self._destinations.items():
            destination.send_next(keys[name], now, self._woken.set)

    def wait(self, patience_s: float) -> None:
        """For the messages that are being sent."""
        concurrent.futures.wait([each.sending[1] for each in self._destinations.values() if each.sending], patience_s)

    def close(self) -> None:
        if self._destinations:
            self.wait(LAST_MESSAGE_S)
            self._take_stock()
        self._outbox.close()

    def _take_stock(self) -> None:
        for destination in self._destinations.values():
            destination.take_result(self._clock.now())
        self._feed.deliveries = {name: each.status for name, each in self._destinations.items()}
        told = {_TOLD + name: each.briefing.state for name, each in self._destinations.items()}
        self._outbox.save(
            {_THREADS: self._threads.state, **told}, {name: each.waiting for name, each in self._destinations.items()}
        )
