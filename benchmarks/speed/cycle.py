"""CPU for one cycle of the default diagnoser and alarms, beside a loop of filterpy filters. See docs/performance.md.

Run from the checkout: python -m benchmarks.speed.cycle
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import statistics
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from filterpy.kalman import KalmanFilter

from agent.commission.fitting import fit_model
from agent.config.schema import Section
from agent.diagnosis.interface import Roles, State
from agent.diagnosis.theory.gain import Tuning, design_gain
from agent.diagnosis.theory.signatures import steady_signatures
from agent.runtime.diagnose.readings_to_alarms import Pipeline
from agent.simulation.examples import example_model
from plants.catalogue import PLANTS

PLANT = PLANTS["exchanger"]()
WARM_UP, CYCLES = 100, 200


def readings(count, seed=1, moves=False):
    return np.array(list(islice(PLANT.simulate((), seed, moves), count)))


def peer_seconds_per_step(filters=1000, cycles=20):
    """One steady-state predict and update of the exchanger's model, then an LLR per tag and a threshold."""
    model = PLANT.linear_model()
    system = model.discretise(PLANT.period_s)
    gain = design_gain(system, Tuning(q_over_r=0.01))
    signatures = steady_signatures(system, gain.k)
    weights = np.linalg.solve(gain.v, signatures).T
    information = np.diag(weights @ signatures)
    bank = [KalmanFilter(len(system.a), len(system.c)) for _ in range(filters)]
    for each in bank:
        each.F, each.B, each.H, each.K, each.x = system.a, system.b, system.c, gain.k, np.zeros(len(system.a))
    times, alarms = [], 0
    for row in readings(cycles):
        y, u = row[:4] - model.output_point, row[4:] - model.input_point
        began = time.process_time()
        for each in bank:
            each.predict_steadystate(u)
            each.update_steadystate(y)
            alarms += ((weights @ each.y) ** 2 / information).max() > 30
        times.append((time.process_time() - began) / filters)
    return statistics.median(times)


def seconds_per_cycle(models, count):
    """Each section has its own arrays and its own stretch of readings. Sections of one shape share a pipeline."""
    record, groups = readings(WARM_UP + CYCLES + 1000), {}
    for index in range(count):
        model = models[index % len(models)]
        section = Section(f"s{index}", PLANT.period_s, "kalman", Path(), model)
        groups.setdefault(section.design.shape, []).append(section)
    tags, batches = PLANT.outputs + PLANT.inputs, []
    for sections in groups.values():
        columns = np.array([[tags.index(tag) for tag in section.columns] for section in sections])
        batches.append((Pipeline(sections, {}), np.arange(len(sections))[:, None] % 1000, columns))
    times = []
    for cycle in range(WARM_UP + CYCLES):
        samples = [record[cycle + offsets, columns] for _, offsets, columns in batches]
        began = time.process_time()
        shown = [pipeline.step(values) for (pipeline, _, _), values in zip(batches, samples, strict=True)]
        times.append(time.process_time() - began)
    assert all((each.state == State.OK).mean() > 0.99 for each in shown), "the sections are not being checked"
    return statistics.mean(times[WARM_UP:])


def mixed_models(exchanger):
    """Six fitted models and the physics one, with one to four outputs and different numbers of states."""
    normal, roles = readings(17_280, seed=2, moves=True), exchanger.roles
    models = [exchanger]
    for outputs in ([0], [0, 1], [2, 3], [0, 1, 2], [1, 2, 3], [0, 1, 2, 3]):
        part = Roles(tuple(roles.outputs[index] for index in outputs), roles.inputs, roles.controlled)
        models.append(fit_model(normal[:, [*outputs, *range(4, 9)]], part, PLANT.period_s)[0])
    return models


def main():
    exchanger = replace(example_model(PLANT), plant=None)
    peer, ours = peer_seconds_per_step(), seconds_per_cycle([exchanger], 1000) / 1000
    print(
        f"1,000 sections: filterpy {peer * 1e6:.1f} us each, ours {ours * 1e6:.2f}: {peer / ours:.1f} times (target 5)"
    )
    for name, models in (("one shape", [exchanger]), ("mixed shapes", mixed_models(exchanger))):
        costs = (f"{count:,}: {seconds_per_cycle(models, count) * 1e3:.2f} ms" for count in (100, 1000, 10_000))
        print(name, *costs, sep=", ")


if __name__ == "__main__":
    main()
