"""Work that must not hold up the event loop: diagnosis, and anything that waits for a disk or a pipe."""

import concurrent.futures
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """Runs jobs in turn on a daemon thread, which ends when idle. An executor's thread could hold up a stop."""

    def __init__(self, name: str) -> None:
        self.jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()  # the first is under way
        self._name = name
        self._lock = threading.Lock()

    def submit(self, job: Callable[[], T]) -> Future[T]:
        result: Future[T] = Future()
        result.set_running_or_notify_cancel()  # so that a caller who stops waiting cancels nothing
        with self._lock:
            if not self.jobs:  # if no thread can be started, this raises before the job is left waiting
                threading.Thread(target=self._work, name=self._name, daemon=True).start()
            self.jobs.append((job, result))
        return result

    def finish(self, job: Callable[[], object], patience_s: float) -> None:
        concurrent.futures.wait([self.submit(job)], patience_s)

    def _work(self) -> None:
        more = True
        while more:
            with self._lock:
                job, result = self.jobs[0]
            try:
                result.set_result(job())
            except Exception as error:
                result.set_exception(error)
            with self._lock:
                self.jobs.popleft()
                more = bool(self.jobs)
