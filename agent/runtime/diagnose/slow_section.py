"""Steps a slow section on a thread of its own, so that nothing on the event loop ever waits for its arithmetic."""

import copy
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from agent.diagnosis.interface import Diagnoser, Finding, Sample, Verdicts
from agent.diagnosis.per_section import BRIDGED_GAP

MAX_BACKLOG = 32  # samples; a section that falls further behind drops them, and starts afresh
LONG_GAP = BRIDGED_GAP + 1  # blank samples that make a method start afresh


class SlowSection:
    """Wraps the diagnoser of one section. Samples that arrive meanwhile queue up, so a slow spell loses none."""

    def __init__(self, diagnoser: Diagnoser) -> None:
        self._diagnoser = diagnoser
        self._saved = diagnoser.save(0)  # as of the last sample that was finished; replaced, never changed
        self._lock = threading.Lock()
        self._backlog: deque[tuple[Sample, Future[Verdicts]]] = deque()
        self._working = False
        self._newest: Future[Verdicts] | None = None
        self._finished: Future[Verdicts] | None = None

    @property
    def behind(self) -> bool:
        """Whether `save` gives an older state than the newest sample's."""
        return self._newest is not self._finished

    def submit(self, sample: Sample, missed: int = 0) -> Future[Verdicts]:
        """`missed` samples came before this one. Cancelling the future gives up the verdict, and not the step."""
        blank = replace(sample, values=np.full_like(sample.values, np.nan))
        with self._lock:
            if len(self._backlog) >= MAX_BACKLOG:
                self._backlog.clear()
                missed = LONG_GAP
            self._backlog.extend((blank, Future()) for _ in range(min(missed, LONG_GAP)))
            verdicts: Future[Verdicts] = Future()
            self._newest = verdicts
            self._backlog.append((sample, verdicts))
            if not self._working:
                # A daemon, so that an estimation that never ends cannot keep the agent from stopping.
                threading.Thread(target=self._work, name="slow section", daemon=True).start()
                self._working = True
        return verdicts

    def step(self, sample: Sample) -> Verdicts:
        return self.submit(sample).result()

    def save(self, section: int) -> dict[str, Any]:
        return copy.deepcopy(self._saved)

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        """Like `recall`, only before the first sample."""
        self._diagnoser.restore(section, saved)
        self._saved = self._diagnoser.save(section)

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Finding]) -> None:
        self._diagnoser.recall(section, saved, standing)
        self._saved = self._diagnoser.save(section)

    def _work(self) -> None:
        while job := self._next():
            sample, future = job
            try:
                verdicts = self._diagnoser.step(sample)
                self._saved, self._finished = self._diagnoser.save(0), future
            except Exception as error:
                if future.set_running_or_notify_cancel():
                    future.set_exception(error)
            else:
                if future.set_running_or_notify_cancel():
                    future.set_result(verdicts)

    def _next(self) -> tuple[Sample, Future[Verdicts]] | None:
        with self._lock:
            self._working = bool(self._backlog)
            return self._backlog.popleft() if self._backlog else None
