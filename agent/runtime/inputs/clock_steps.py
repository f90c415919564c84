"""Notices that the wall clock has been set. Nothing is timed by it, but every entry and sample is dated by it."""

import structlog

from agent.monitor.commands import Remark
from agent.monitor.events import AGENT, LEAST_CLOCK_STEP_S, Moment
from agent.runtime.inputs.commands import Submit
from agent.wording.sections import clock_step

log = structlog.get_logger()


class ClockSteps:
    def __init__(self, at: Moment, submit: Submit) -> None:
        self.count = 0
        self._offset = at.wall - at.now
        self._submit = submit

    def poll(self, at: Moment) -> None:
        step, self._offset = at.wall - at.now - self._offset, at.wall - at.now
        if abs(step) >= LEAST_CLOCK_STEP_S:
            self.count += 1
            log.warning("clock stepped", seconds=round(step, 3))
            self._submit(Remark("", AGENT, "clock", clock_step(step)))
