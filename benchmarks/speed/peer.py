"""The filterpy baseline for the cycle and replay benchmarks, and how repeated timings are reported."""

import statistics
import time

import numpy as np
from filterpy.kalman import KalmanFilter

from agent.diagnosis.theory.gain import Tuning, design_gain
from agent.diagnosis.theory.signatures import steady_signatures
from plants.catalogue import PLANTS


def filterpy_loop_s(readings, filters=1):
    """CPU for a steady-state predict and update of the exchanger's model, an LLR per tag and a threshold, by row."""
    plant = PLANTS["exchanger"]()
    model = plant.linear_model()
    system = model.discretise(plant.period_s)
    gain = design_gain(system, Tuning(q_over_r=0.01))
    signatures = steady_signatures(system, gain.k)
    weights = np.linalg.solve(gain.v, signatures).T
    information = np.diag(weights @ signatures)
    bank = [KalmanFilter(len(system.a), len(system.c)) for _ in range(filters)]
    for each in bank:
        each.F, each.B, each.H, each.K, each.x = system.a, system.b, system.c, gain.k, np.zeros(len(system.a))
    outputs = readings[:, :4] - model.output_point
    inputs = readings[:, 4:] - model.input_point
    alarms = 0
    began = time.process_time()
    for y, u in zip(outputs, inputs, strict=True):
        for each in bank:
            each.predict_steadystate(u)
            each.update_steadystate(y)
            alarms += ((weights @ each.y) ** 2 / information).max() > 30
    return time.process_time() - began


def spread(figures):
    """The median, and the range."""
    return f"{statistics.median(figures):.3g} ({min(figures):.3g} to {max(figures):.3g})"
