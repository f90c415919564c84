"""Isolation and false alarms of `fuzzy-ekf` on the simulated air heater, whose parameters are 3% off the model's.

python -m benchmarks.accuracy.fuzzy_ekf [FIRST_SEED [RUNS]]
"""

import sys
from dataclasses import replace
from itertools import islice, product

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.simulation.examples import bare_model
from benchmarks.accuracy.trials import run_case
from plants.air_heater.plant import air_heater
from plants.faults import Fault

METHOD = "fuzzy-ekf"
CALIBRATION_SEED = 9_001
ONSET_S, SAMPLES, QUIET_SAMPLES = 150.0, 350, 2000
FAN, HEATER = Fault("fan", "step", ONSET_S, -0.3), Fault("heater", "step", ONSET_S, -0.3)
CASES = {"sensor": [Fault("TT1", "step", ONSET_S, 0.3)], "fan": [FAN], "heater": [HEATER], "both": [FAN, HEATER]}


def main(first_seed: int = 101, runs: int = 3) -> None:
    seeds = range(first_seed, first_seed + runs)
    for fitted, closed in product((True, False), (False, True)):
        plant = air_heater(closed)
        loop = f"{'closed' if closed else 'open'}, {'fitted' if fitted else 'not fitted'}"
        # With no uncertain parameters declared, calibration leaves the model's errors in place.
        declared = plant.equations if fitted else replace(plant.equations, uncertain={})
        normal = np.array(list(islice(plant.simulate((), CALIBRATION_SEED, moves=True), plant.normal_samples)))
        model, _ = calibrate_model(replace(bare_model(plant), equations=declared), normal, METHOD)
        for name, faults in CASES.items():
            print(f"{loop}, {name}: {run_case(plant, model, METHOD, faults, SAMPLES, seeds, moves=True)}", flush=True)
        quiet = run_case(plant, model, METHOD, [], QUIET_SAMPLES, seeds, moves=True)
        print(f"{loop}, no fault: {quiet.false_alarms} false alarms in {quiet.sound_samples} samples")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
