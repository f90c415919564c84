"""A simulated solar heater, sampled every ten minutes. Its pump stops at night, and its weather has a season."""

import numpy as np
from scipy.signal import lfilter

from agent.diagnosis.interface import Roles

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
