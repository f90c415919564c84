"""The exchanger's design, and a way to play readings through it."""

from itertools import islice

import numpy as np
import pytest

from agent.diagnosis.interface import Sample
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from plants.catalogue import PLANTS
from plants.faults import parse_fault
from tests.agent.methods.kalman import header, solar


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
    def play(values, design=design, diagnoser=None, suspended=(), limit=np.inf, tolerance=0.0):
        diagnoser = diagnoser or KalmanDiagnoser([design])
        beyond = np.abs(values[:, None]) > limit
        usable = np.where(beyond, np.nan, values[:, None])
        paused = np.isin(np.arange(len(values)), list(suspended))[:, None]
        return list(diagnoser.advance(Sample(usable, beyond, paused, tolerance=tolerance)))

    return play


@pytest.fixture(scope="session")
def heater():
    return solar.fitted()


@pytest.fixture(scope="session")
def triplet():
    return header.fitted()
