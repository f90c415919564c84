"""The residual-model method on the dissertation's kinds of fault, as published and with the fit to a window.

python -m benchmarks.accuracy.residual_model
"""

from dataclasses import replace

from benchmarks.accuracy.trials import calibrated, run_case
from plants.air_heater.plant import air_heater
from plants.cstr.plant import cstr
from plants.faults import Fault

METHOD = "residual-model"
ONSET = 100  # samples
NORMAL = 800
QUIET = 400
VALVE, SENSOR, FAN, HEATER = {"coolant_valve": -0.3}, {"TR": 2.0}, {"fan": -0.3}, {"heater": -0.3}
STUDIES = {  # each case is the faults' sizes, and the samples that they last
    "reactor": (cstr(), [(VALVE, 150), (SENSOR, 100), (VALVE | SENSOR, 150)]),
    "air heater, open loop": (air_heater(closed_loop=False), [(FAN, 72), (HEATER, 72), (FAN | HEATER, 48)]),
    "air heater, closed loop": (air_heater(), [(FAN | HEATER, 119)]),
}


def main() -> None:
    seeds = range(101, 103)
    for name, (plant, cases) in STUDIES.items():
        whole = calibrated(plant, METHOD, NORMAL)
        published = replace(whole, designs={METHOD: replace(whole.designs[METHOD], as_published=True)})
        for label, model in (("with the window", whole), ("as published", published)):
            print(f"{name}, {label}, no fault: {run_case(plant, model, METHOD, [], QUIET, seeds, moves=True)}")
            for sizes, samples in cases:
                faults = [Fault(tag, "step", ONSET * plant.period_s, size) for tag, size in sizes.items()]
                print(f"  {sizes}: {run_case(plant, model, METHOD, faults, ONSET + samples, seeds)}", flush=True)


if __name__ == "__main__":
    main()
