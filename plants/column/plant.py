"""Six trays, a sump and a reflux drum, in mol, kJ and seconds. Hot oil heats the reboiler.

The control system works out the duty from the oil's flow and temperatures, so a thermometer that reads high makes the
duty loop cut the oil while the duty shown stays on its set point. That is `supply_bias`: a fault on the tag
T_SUPPLY changes that reading alone, and does not reach the duty.
"""

from pathlib import Path

from plants.equations.plant import EquationPlant, Instrument, Loop, read_equations
from plants.faults import Fault


def column() -> EquationPlant:
    return EquationPlant(
        name="column",
        equations=read_equations(Path(__file__).with_name("equations.json")),
        instruments={
            "BOTTOMS": Instrument("Light component in the bottoms", "mol%", (0.0, 50.0)),
            "TOPS": Instrument("Light component in the distillate", "mol%", (50.0, 100.0)),
            "T_TRAY": Instrument("Temperature of tray 2", "degC", (50.0, 150.0)),
            "T_SUPPLY": Instrument("Hot oil to the reboiler", "degC", (100.0, 300.0)),
            "T_RETURN": Instrument("Hot oil from the reboiler", "degC", (50.0, 250.0)),
            "DUTY": Instrument("Calculated reboiler duty", "kW", (0.0, 1200.0)),
            "FEED": Instrument("Feed flow", "mol/s", (0.0, 20.0)),
            "REFLUX": Instrument("Reflux flow", "mol/s", (0.0, 30.0)),
            "OIL": Instrument("Hot oil flow", "kg/s", (0.0, 10.0)),
        },
        period_s=60.0,
        method="wiener",
        demo_fault=Fault("supply_bias", "step", 4 * 3600.0, 3.0),
        loops=(
            Loop("BOTTOMS", "DUTY", gain=-5.0, integral_s=7200.0, low=500.0, high=800.0),
            Loop("DUTY", "OIL", gain=0.001, integral_s=30.0, low=1.0, high=8.0),
        ),
        moves={"FEED": 0.3, "REFLUX": 0.15},
        move_every_s=4 * 3600.0,
        normal_samples=6000,
        limit_tag="BOTTOMS",
    )
