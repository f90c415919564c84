"""Diagnosis runs off the event loop, so that readings are taken on time however long their verdicts take."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs in turn on a daemon thread, which ends when idle. An executor's thread could hold up a stop."""

    def __init__(self) -> None:
        self._jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._lock = threading.Lock()
        self._working = False

    def submit(self, job: Callable[[], T]) -> Future[T]:
        result: Future[T] = Future()
        with self._lock:
            if not self._working:
                threading.Thread(target=self._work, name="diagnosis", daemon=True).start()
                self._working = True
            self._jobs.append((job, result))
        return result

    def _work(self) -> None:
        while taken := self._next():
            job, result = taken
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(job())
                except Exception as error:
                    result.set_exception(error)

    def _next(self) -> tuple[Callable[[], Any], Future[Any]] | None:
        with self._lock:
            self._working = bool(self._jobs)
            return self._jobs.popleft() if self._jobs else None
