"""A simulated solar heater, sampled every ten minutes. Its pump stops at night, and its weather has a season."""

import numpy as np
from scipy.signal import lfilter

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Roles, Sample
from agent.methods.kalman.diagnoser import KalmanDiagnoser

DAY = 144
ROLES = Roles(("outlet", "meter_outlet", "power", "sun_2"), ("sun", "flow", "inlet"))
NOISE = np.array([0.1, 0.1, 3.0, 4.0, 4.0, 0.05, 0.05])


def wander(rng, samples, memory):
    return lfilter([(2 / memory) ** 0.5], [1, 1 / memory - 1], rng.normal(size=samples))


def record(days, seed, season=0.0):
    """`season` is the change in the inlet's temperature: a number, or one for each sample."""
    rng, samples = np.random.default_rng(seed), days * DAY
    height = np.maximum(-np.cos(2 * np.pi * np.arange(samples) / DAY), 0)
    sun = 900 * height * np.clip(0.75 + 0.2 * wander(rng, samples, 30), 0.2, 1)
    flow = (sun > 120) * (10 + sun / 60 + wander(rng, samples, 20))
    inlet = 30 + season + 2 * wander(rng, samples, 100)
    loss = 0.02 * (inlet - 30) ** 2  # too small to show within a training record
    running = inlet + (0.5 * sun - 4 * (inlet - 20) - 4 * loss) / np.maximum(flow, 10)
    # At rest, each thermometer follows its own stretch of pipe.
    outlets = [np.where(flow > 0, running, inlet - 5 + 3 * wander(rng, samples, 40)) for _ in range(2)]
    values = np.column_stack([*outlets, flow * (running - inlet), sun, sun, flow, inlet])
    return values + rng.normal(size=values.shape) * NOISE * (values != 0)


def fitted(days=40):
    return fit_model(record(days, 0), ROLES, 600)[0]


def samples_of(values, learning=True, tolerance=0.0):
    no = np.zeros(values.shape, bool)[:, None]
    return Sample(values[:, None], no, no[..., 0], learning, tolerance)


def watch(model, values, learning=True, tolerance=0.0):
    return list(KalmanDiagnoser([model.designs["kalman"]]).advance(samples_of(values, learning, tolerance)))


def blamed(verdicts):
    """Per sample: the first suspect, `?` for an upset, or an empty string."""
    return np.array([(each.diagnoses[0][0].suspects or "?")[0] if each.diagnoses else "" for each in verdicts])
