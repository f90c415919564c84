"""The exchanger as a `Plant`."""

from collections.abc import Iterator, Sequence

from plants.exchanger.model import linearise
from plants.exchanger.parameters import CONTROLLED, INPUTS, INSTRUMENTS, OUTPUTS, PERIOD_S, PLANT2, SPANS, TAGS
from plants.exchanger.simulator import readings
from plants.faults import Fault, FaultInjector
from plants.linear import Array, LinearModel


class Exchanger:
    method = "kalman"
    normal_samples = 17_280
    equations = None
    name = "exchanger"
    outputs = OUTPUTS
    inputs = INPUTS
    controlled = CONTROLLED
    period_s = PERIOD_S
    demo_fault = Fault("FX124", "step", start_s=600.0, size=0.03)
    limit_tag = None
    declared_loops = ()

    def __init__(self) -> None:
        self.units = {tag: instrument.unit for tag, instrument in INSTRUMENTS.items()}
        self.ranges = dict(SPANS)
        self.descriptions = {tag: instrument.description for tag, instrument in INSTRUMENTS.items()}

    def linear_model(self) -> LinearModel:
        return linearise(PLANT2)

    def simulate(self, faults: Sequence[Fault] = (), seed: int = 0, moves: bool = False) -> Iterator[Array]:
        return readings(FaultInjector(TAGS, faults, SPANS, seed), seed, moves)
