"""A copy of the slowest view for the tags' offsets. Unlike that view, it is not cleared when a fault ends."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.kalman.constants import UNMISTAKABLE
from agent.methods.kalman.design import LOW_16, LOW_SLOWEST, LOW_VIEWS, KalmanDesign
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.lifecycle import PROCESS, Stage


class OffsetView:
    """Averages the 16-sample view, whenever it is looked at."""

    def __init__(self, design: KalmanDesign) -> None:
        self._scale, self._clock = design.views.scales[LOW_SLOWEST], 0
        self._sums = np.zeros((len(design.bank.filters), len(design.roles.outputs) + 1))  # residuals, then weights

    def follow(self, faults: Faults, clock: int) -> None:
        if faults.open or clock == self._clock:
            return
        memory, sums = faults.memory, faults.memory.sums[LOW_16].copy()
        for tag, fault in faults.held.items():
            # A marginal fault comes and goes as an alarm, and is one offset throughout. A large one ends in a repair.
            marginal = tag != PROCESS and abs(fault.size) * faults.sensitivity[LOW_VIEWS, tag].max() < UNMISTAKABLE
            if marginal and fault.stage == Stage.STANDING:
                sums += memory.lasting_effect(fault.corrections())[LOW_16]
        share = 1 - np.exp(-min(clock - self._clock, self._scale / 4) / self._scale)
        self._clock = clock
        self._sums += share * (np.column_stack([sums, memory.weights[LOW_16]]) - self._sums)

    def view(self) -> tuple[Array, Array]:
        """Sums, (regimes, outputs), and weights."""
        return self._sums[:, :-1], self._sums[:, -1]

    def save(self) -> dict[str, Any]:
        return {"clock": self._clock, "sums": self._sums.tolist()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._clock, self._sums[:] = saved["clock"], saved["sums"]
