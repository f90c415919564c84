"""The EKF's variants on the paper's plants, with parameters 3% off and the feed moving, and each filter's cost.

python -m benchmarks.accuracy.ekf [PLANT [VARIANT]]
"""

import sys
import time
from dataclasses import replace
from itertools import islice

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.methods.ekf import VARIANT, VARIANTS
from agent.methods.ekf.filter import FaultModel, HypothesisFilter
from agent.simulation.examples import bare_model
from benchmarks.accuracy.trials import run_case
from plants.catalogue import PLANTS
from plants.faults import Fault

CASES = {
    "two-tank": [{"blockage": 0.01}, {"level": 0.1}],
    "two-tank-coupled": [{"leak1": 0.0005}, {"leak2": 0.0005}],
    "two-phase-reactor": [{"feed_b": 0.5}, {"feed_a": 0.2}, {"feed_b": 0.5, "feed_a": 0.2}],
}


def costs_us(design, rows):
    """CPU time of a step of the first fault filter, and of one for the same faults that corrects every state."""
    model = FaultModel(design.equations, design.roles, design.period_s)
    count = len(design.roles.outputs)
    for hypothesis in (design.hypotheses[0], replace(design.hypotheses[0], corrected=model.states)):
        each = HypothesisFilter(model, hypothesis, design.noise)
        times = []
        for row in rows:
            start = time.thread_time()
            each.step(row[:count], row[count:])
            times.append(time.thread_time() - start)
        yield round(float(np.median(times)) * 1e6)


def main(only=None, only_variant=None):
    for name in [only] if only else CASES:
        plant = PLANTS[name]()
        normal = np.array(list(islice(plant.simulate((), 1, True), plant.normal_samples)))
        for variant in [only_variant] if only_variant else VARIANTS:
            model = calibrate_model(VARIANT.set(bare_model(plant), variant), normal, "ekf")[0]
            if variant == "suboptimal":
                print(name, "us a step, suboptimal and full:", *costs_us(model.designs["ekf"], normal[:400]))
            for case in CASES[name]:
                faults = [Fault(tag, "step", 1500.0, size) for tag, size in case.items()]
                result = run_case(plant, model, "ekf", faults, 550, seeds=(201, 202, 203), moves=True)
                print(name, variant, *case, result, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
