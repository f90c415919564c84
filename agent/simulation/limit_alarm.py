"""A plain high and low alarm on one tag, which a method's warning can be compared with."""

from dataclasses import dataclass

from agent.config.schema import DEFAULT_ON_DELAY
from agent.diagnosis.interface import Array


@dataclass
class LimitAlarm:
    low: float
    high: float
    _beyond: int = 0  # samples in a row

    @classmethod
    def around(cls, normal: Array) -> "LimitAlarm":
        """The tightest limits that hold every one of the `normal` readings."""
        return cls(float(normal.min()), float(normal.max()))

    def step(self, reading: float) -> bool:
        """Whether it sounds. It waits as long as the agent's alarms do by default."""
        self._beyond = 0 if self.low <= reading <= self.high else self._beyond + 1
        return self._beyond > DEFAULT_ON_DELAY
