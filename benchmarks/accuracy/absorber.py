"""Faults of the absorber's level transmitter, with the exchanger's temperatures and without them.

python -m benchmarks.accuracy.absorber
"""

from dataclasses import replace

from benchmarks.accuracy.trials import calibrated, run_case
from plants.absorber.plant import absorber
from plants.faults import Fault

ONSET_S, SAMPLES = 1800, 240  # the section is `starting` for its first 128 samples
CASES = {
    "3 cm in 3 minutes": [
        Fault("LX111", "ramp", ONSET_S, 0.6, ONSET_S + 180),
        Fault("LX111", "step", ONSET_S + 180, 0.03),
    ],
    "3 cm at once": [Fault("LX111", "step", ONSET_S, 0.03)],
    "20 cm an hour": [Fault("LX111", "ramp", ONSET_S, 0.2)],
}


def level_loop_alone():
    plant = absorber()
    given = plant.equations
    loop = replace(
        given,
        states={name: each for name, each in given.states.items() if not name.startswith("t")},
        definitions={"spent": given.definitions["spent"]},
        measurements={tag: given.measurements[tag] for tag in ("LX111", "FX125")},
    )
    return replace(plant, equations=loop)


def main() -> None:
    for label, plant in (("with the temperatures", absorber()), ("level loop alone", level_loop_alone())):
        for method, samples in (("kalman", plant.normal_samples), ("residual-model", 1200)):
            model = calibrated(plant, method, samples)
            print(f"{label}, {method}, no fault: {run_case(plant, model, method, [], 2000, moves=True)}")
            for name, faults in CASES.items():
                print(f"  {name}: {run_case(plant, model, method, faults, SAMPLES)}", flush=True)


if __name__ == "__main__":
    main()
