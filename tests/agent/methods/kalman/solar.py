"""The simulated solar heater, fitted and watched."""

import numpy as np

from agent.commission.fitting import fit_model
from agent.diagnosis.interface import Sample
from agent.methods.kalman.diagnoser import KalmanDiagnoser
from benchmarks.solar_heater import ROLES, record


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
