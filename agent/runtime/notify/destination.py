"""One destination's queue. Messages go in order, each until it is taken, on a thread that holds up no other."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future
from typing import Any

import structlog

from agent.config.notify_keys import DestinationKeys
from agent.runtime.feed import DeliveryStatus
from agent.runtime.notify.briefing import Briefing, Message
from agent.runtime.notify.delivery import DeliveryError, deliver
from agent.runtime.worker import Worker

MOST_WAITING = 1000  # messages; the oldest then make room
FIRST_PAUSE_S, LONGEST_PAUSE_S = 1.0, 300.0
MOST_REFUSALS = 8  # of one message, after which it is dropped so that the rest can follow

log = structlog.get_logger()


class Destination:
    def __init__(self, name: str, told: Mapping[str, Any], waiting: Iterable[Message]) -> None:
        self.briefing = Briefing(told)
        self.waiting = deque(waiting)
        self.sending: tuple[Message, Future[None]] | None = None
        self._name = name
        self._status = DeliveryStatus()
        self._worker = Worker("notify")
        self._pause_s, self._next_try, self._refusals = FIRST_PAUSE_S, -float("inf"), 0

    @property
    def status(self) -> DeliveryStatus:
        return self._status._replace(waiting=len(self.waiting))

    def add(self, messages: Iterable[Message]) -> None:
        self.waiting += messages
        while len(self.waiting) > MOST_WAITING:
            self._drop("too many are waiting")

    def send_next(self, keys: DestinationKeys, now: float, when_done: Callable[[], None]) -> None:
        if self.waiting and not self.sending and now >= self._next_try:
            self.sending = self.waiting[0], self._worker.submit(functools.partial(deliver, keys, self.waiting[0]))
            self.sending[1].add_done_callback(lambda _: when_done())

    def take_result(self, now: float) -> None:
        if not (self.sending and self.sending[1].done()):
            return
        (message, result), status = self.sending, self._status
        self.sending, first = None, bool(self.waiting) and self.waiting[0] is message
        if (error := result.exception()) is None:
            if status.trouble:
                log.info("notifications are delivered again", destination=self._name)
            if first:
                self.waiting.popleft()
            self._status = status._replace(sent=status.sent + 1, trouble="")
            self._pause_s, self._refusals = FIRST_PAUSE_S, 0
            return
        trouble = str(error) if isinstance(error, DeliveryError) else type(error).__name__
        if not status.trouble:
            log.error("notification not delivered", destination=self._name, reason=trouble)
        self._status = status._replace(failures=status.failures + 1, trouble=trouble)
        self._next_try, self._pause_s = now + self._pause_s, min(2 * self._pause_s, LONGEST_PAUSE_S)
        self._refusals += isinstance(error, DeliveryError) and error.refused
        if first and self._refusals >= MOST_REFUSALS:
            self._drop(trouble)
            self._pause_s, self._next_try = FIRST_PAUSE_S, now

    def _drop(self, reason: str) -> None:
        message, self._refusals = self.waiting.popleft(), 0
        self._status = self._status._replace(dropped=self._status.dropped + 1)
        log.error("notification dropped", destination=self._name, id=message["id"], reason=reason)
