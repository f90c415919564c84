"""A small plant with no steady state: four sensors on blends of two feeds, each a sum of two sinusoids."""

import functools

import numpy as np

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Roles

TAGS = ("A", "B", "C", "D", "F1", "F2")
PERIOD_S = 10.0
_BLENDS = np.array([[1, 1], [2, -1], [1, 3], [-1, 2], [1, 0], [0, 1]])
_SWINGS = np.array([[19.0, 6.1], [27.0, 9.7]])  # samples per radian, for each feed


def reading(sample):
    feeds = np.sin(sample / _SWINGS) @ [1, 0.4]
    return 20 + _BLENDS @ feeds + np.random.default_rng(sample).normal(0, 0.02, len(TAGS))


@functools.cache
def model(method, without=""):
    tags = [tag for tag in TAGS if tag != without]
    values = np.array([reading(sample) for sample in range(1500)])[:, [TAGS.index(tag) for tag in tags]]
    return fit_model(values, Roles(tuple(tags[:-2]), TAGS[-2:]), PERIOD_S, method)[0]
