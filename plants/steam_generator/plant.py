"""The boiler of a dissertation on model-based fault isolation in nonlinear systems (section 5.4 and appendix C).

Units are bar, litres, kJ and seconds. The mass and enthalpy balances are solved for the rates of pressure and water
volume, which leaves no implicit equation. Saturation properties are cubics in ln(pressure), fitted to IAPWS-IF97 from
2 to 16 bar. The source gives no flows, heat-transfer coefficients, noise, tuning or leak sizes: those are ours.
"""

from pathlib import Path

from plants.equations.plant import EquationPlant, Instrument, Loop, read_equations
from plants.faults import Fault


def steam_generator() -> EquationPlant:
    return EquationPlant(
        name="steam-generator",
        equations=read_equations(Path(__file__).with_name("equations.json")),
        instruments={
            "LEVEL": Instrument("Water in the boiler", "l", (0.0, 170.0)),
            "PRESSURE": Instrument("Boiler pressure, absolute", "bar", (0.0, 20.0)),
            "T_METAL": Instrument("Boiler wall temperature", "degC", (0.0, 250.0)),
            "FEED": Instrument("Feed water flow", "kg/s", (-0.005, 0.05)),
            "HEATER": Instrument("Heater output", "%", (-5.0, 105.0)),
            "STEAM": Instrument("Steam flow", "kg/s", (-0.005, 0.05)),
            "T_FEED": Instrument("Feed water temperature", "degC", (0.0, 100.0)),
        },
        period_s=1.0,
        method="sliding-mode",
        demo_fault=Fault(tag="liquid_leak", kind="step", start_s=120.0, size=0.01),
        loops=(Loop("PRESSURE", "HEATER", 60.0, 400.0, 0.0, 100.0), Loop("LEVEL", "FEED", 0.004, 900.0, 0.0, 0.03)),
        moves={"PRESSURE": 1.5, "LEVEL": 3.0, "STEAM": 0.002},
        mismatch={"power": -0.03, "c_metal": 0.03, "k_metal": -0.05, "k_air": 0.05, "volume": 0.02, "c_feed": 0.02},
        normal_samples=4000,
        settings={"sliding_mode": {"set_points": {"PRESSURE": 8.0, "LEVEL": 149.0}}},
    )
