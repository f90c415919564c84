"""The exchanger's design, and a way to play readings through it."""

from itertools import islice

import numpy as np
import pytest

from agent.diagnosis.interface import Sample
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from plants.catalogue import PLANTS
from plants.faults import parse_fault


@pytest.fixture(scope="session")
def design(exchanger_model):
    return exchanger_model.designs["kalman"]


@pytest.fixture(scope="session")
def simulate():
    """Fault times are in seconds, and a sample is 10 s."""

    def simulate(*faults, samples=400, seed=1, moves=False):
        return np.array(list(islice(PLANTS["exchanger"]().simulate([*map(parse_fault, faults)], seed, moves), samples)))

    return simulate


@pytest.fixture(scope="session")
def play(design):
    def play(values, design=design, diagnoser=None, suspended=(), limit=np.inf):
        diagnoser = diagnoser or KalmanDiagnoser([design])
        verdicts = []
        for index, row in enumerate(values[:, None]):
            beyond = np.abs(row) > limit
            verdicts.append(
                diagnoser.step(Sample(np.where(beyond, np.nan, row), beyond, np.array([index in suspended])))
            )
        return verdicts

    return play
