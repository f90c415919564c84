"""A control loop: as it is declared, and its controller and valve for simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from plants.faults import VALVE_KINDS, Fault

MODES = "MAN", "AUTO", "CAS"  # a simulation gives a mode as its place here


@dataclass(frozen=True)
class Loop:
    """The tags of one controller. Those that it lacks are empty."""

    name: str
    pv: str  # the measurement
    op: str  # the output
    sp: str = ""
    mode: str = ""
    manual: tuple[str, ...] = ()  # the modes in which the controller does not act
    valve: str = ""  # the name of a suspect, and no tag
    position: str = ""  # the valve's feedback
    travel: tuple[float, float] = (0.0, 100.0)  # the output, and any feedback, when the valve is shut and when open


@dataclass
class Controller:
    """Proportional and integral action. The integral tracks the output, so it neither winds up nor bumps."""

    gain: float  # percent of output for a unit of set point less reading
    reset_s: float
    output: float
    _integral: float = math.nan

    def step(self, error: float, step_s: float, by_hand: float | None = None) -> float:
        proportional = self.gain * error
        wanted = proportional * (1 + step_s / self.reset_s) + self._integral if by_hand is None else by_hand
        if not math.isnan(wanted):
            self.output = min(max(wanted, 0.0), 100.0)
        self._integral = self.output - proportional
        return self.output


class Valve:
    """A positioner and a stem. The sizes of its faults are in percent of travel:

    step, ramp    the stem sits so far below the output
    stuck         it stays where it is
    stop          it opens no further than this
    passing       the seat lets as much through as this opening would
    stiction      it moves only once the output is this far ahead, and then slips by `slip` of that
    """

    def __init__(self, position: float, lag_s: float, faults: Sequence[Fault] = (), slip: float = 0.7) -> None:
        for fault in faults:
            if fault.kind not in ("step", "ramp", *VALVE_KINDS):
                raise ValueError(f"{fault.tag} is a valve: choose from step, ramp, {', '.join(VALVE_KINDS)}")
        self.position = self._aim = position
        self._lag_s, self._faults, self._slip = lag_s, faults, slip

    def step(self, output: float, time_s: float, step_s: float) -> float:
        """The opening that the flow meets, in percent."""
        aim, least = output, 0.0
        for fault in self._faults:
            if not fault.acts_at(time_s):
                continue
            if fault.kind in ("step", "ramp"):
                aim -= fault.size * ((time_s - fault.start_s) / 3600 if fault.kind == "ramp" else 1)
            elif fault.kind == "stop":
                aim = min(aim, fault.size)
            elif fault.kind == "passing":
                least = fault.size
            elif fault.kind == "stuck" or (abs(aim - self._aim) < fault.size and output > 0):
                aim = self._aim
            elif output > 0:  # an output of zero vents the actuator, which shuts it
                aim -= math.copysign(fault.size * (1 - self._slip), aim - self._aim)
        self._aim = min(max(aim, 0.0), 100.0)
        self.position += (self._aim - self.position) * -math.expm1(-step_s / self._lag_s)
        return max(self.position, least)


def equal_percentage(opening: float, rangeability: float = 30.0) -> float:
    """The share of a valve's capacity at an opening in percent. It is zero when shut."""
    return float((rangeability ** (opening / 100) - 1) / (rangeability - 1))
