"""The air heater of a dissertation on model-based fault isolation in nonlinear systems (eq. 2.20 and Table A.1).

The noise and the loop are ours.
"""

from pathlib import Path

from plants.equations.plant import EquationPlant, Instrument, Loop, read_equations
from plants.faults import Fault

_HEATER_LOOP = Loop("TT1", "VQ", gain=2.0, integral_s=100.0, low=0.0, high=5.0)


def air_heater(closed_loop: bool = True) -> EquationPlant:
    """`fan` and `heater` are the shares of their commands that the two deliver."""
    pipe = {f"TT{n}": Instrument(f"Air temperature, section {n}", "degC", (0.0, 60.0)) for n in range(1, 5)}
    return EquationPlant(
        name="air-heater",
        equations=read_equations(Path(__file__).with_name("equations.json")),
        instruments={
            **pipe,
            "VF": Instrument("Fan command", "V", (-0.5, 5.5)),
            "VQ": Instrument("Heater command", "V", (-0.5, 5.5)),
            "TAMB": Instrument("Room temperature", "degC", (0.0, 60.0)),
        },
        period_s=1.0,
        method="fuzzy-ekf",
        demo_fault=Fault("fan", "step", 120.0, -0.3),
        loops=(_HEATER_LOOP,) if closed_loop else (),
        moves={"VF": 0.4, "TAMB": 0.3} | ({"TT1": 0.5} if closed_loop else {"VQ": 1.5}),
        move_every_s=200.0,
    )
