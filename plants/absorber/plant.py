"""The absorber's level loop throttles the spent MEA, which is the exchanger's cold stream.

The thesis gives the exchanger, the level's range, the packing's delay and the noise of FX125. The rest is ours:
the pool, the valve, the loop's tuning, the noise of LX111, the lags that stand for the delay, and the set-point ramps.
"""

from itertools import pairwise

from plants.equations.model import Disturbance, EquationModel, Input, Measurement, StateVariable
from plants.equations.plant import EquationPlant, Instrument, Loop
from plants.exchanger.model import steady_outputs
from plants.exchanger.parameters import (
    ABSORBER_DELAY_S,
    COOLER,
    EXCHANGER,
    INPUTS,
    INSTRUMENTS,
    OUTPUTS,
    PERIOD_S,
    PLANT2,
    TIME_CONSTANTS_S,
)
from plants.exchanger.three_fluid import outlet_equations
from plants.faults import Fault

_POOL = 50.0  # kg per m of level: a column 0.25 m across
_VALVE = 0.005  # kg/s per percent: linear, and half open at the usual flow
_PACKING = ("FX101", "packing1", "packing2", "packing3")  # the delay, as three equal lags
_UPSET = 0.003  # degC per root second, on each outlet


def _equations() -> EquationModel:
    t110, t177, t174, t172 = steady_outputs(PLANT2)
    targets = {
        "TX110": ("cooler_hot", t110),
        "TX177": ("cooler_cold", t177),
        "T174": ("exchanger_hot", t174),
        "TX174": ("t174", t174),
        "T172": ("exchanger_cold", t172),
        "TX172": ("t172", t172),
    }
    states = {}
    for name, (target, start) in targets.items():
        is_outlet = target.endswith(("_hot", "_cold"))
        rate = f"({target} - {name.lower()}) / {TIME_CONSTANTS_S[name]}"
        states[name.lower()] = StateVariable(rate, start, _UPSET if is_outlet else 0.0)
    for above, name in pairwise(_PACKING):
        states[name] = StateVariable(f"({above} - {name}) * {3 / ABSORBER_DELAY_S}", PLANT2.fx101, 0.0002)
    states["level"] = StateVariable(f"({_PACKING[-1]} - spent) / {_POOL}", 0.25, 0.00005, low=0.0)
    return EquationModel(
        states=states,
        measurements={
            **{tag: Measurement(tag.lower(), INSTRUMENTS[tag].noise) for tag in OUTPUTS},
            "LX111": Measurement("level", 0.001),
            "FX125": Measurement("spent", 0.015),
        },
        inputs={
            **{tag: Input(value, INSTRUMENTS[tag].noise) for tag, value in zip(INPUTS, PLANT2.inputs, strict=True)},
            "CV111": Input(PLANT2.fx101 / _VALVE),
        },
        disturbances={"head": Disturbance(1.0, 0.03, 1200.0, low=0.5)},  # the valve's flow is not repeatable (3.5.2)
        definitions={
            "spent": f"{_VALVE} * head * max(CV111, 2)",
            **outlet_equations("exchanger", EXCHANGER, "FX101", "spent", "TX173", "TX175"),
            **outlet_equations("cooler", COOLER, "FX101", "FX124", "t174", "TX176"),
        },
    )


def absorber() -> EquationPlant:
    return EquationPlant(
        name="absorber",
        equations=_equations(),
        instruments={
            **{tag: Instrument(each.description, each.unit, each.span) for tag, each in INSTRUMENTS.items()},
            "LX111": Instrument("Level at the absorber's base", "m", (0.0, 0.6)),
            "FX125": Instrument("Spent MEA flow", "kg/s", (-0.1, 0.7)),
            "CV111": Instrument("Spent MEA valve", "%", (-5.0, 105.0)),
        },
        period_s=PERIOD_S,
        method="kalman",
        demo_fault=Fault("LX111", "step", start_s=1800.0, size=0.04),
        loops=(Loop("LX111", "CV111", -110.0, 500.0, 2.0, 100.0),),
        moves={"LX111": 0.02, "FX101": 0.01, "FX124": 0.01, "TX175": 0.3},
        move_every_s=1800.0,
        move_over_s=180.0,  # after a set-point step, `kalman` blames the valve for minutes
        normal_samples=8640,
    )
