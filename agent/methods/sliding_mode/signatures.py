"""How the averaged corrections answer a step fault, by its age, from the observer's linearised error dynamics."""

import numpy as np

from agent.diagnosis.interface import Array
from agent.methods.sliding_mode.gains import gains, in_outputs, switching_slope

AVERAGING = 1 / np.array([[8.0], [40.0]])  # per sample. The quick mean dates a fault; the slow one finds small ones.
AGES = np.unique(np.geomspace(1, 400, 32).round().astype(int)) - 1  # the last stands for any older fault


def step_responses(transition: Array, sensing: Array, wander: Array, amplitude: Array) -> Array:
    """d <- A d + w, e = C d + b, d <- d - x*(e), for each unit push w on a state and unit offset b on an output.

    Returns (ages, states + outputs, averages * outputs). It is exact inside the boundary layer. Outside it only the
    timing differs: on average the corrections must still cancel the push.
    """
    outputs, states = sensing.shape
    covariance = process = np.diag(wander**2)
    for _ in range(AGES[-1]):  # to the gains that the observer has during a fault, with its parameters held
        luenberger, sliding = gains(covariance, sensing)
        covariance = transition @ (covariance - luenberger @ sensing @ covariance) @ transition.T + process
    slope = switching_slope(amplitude)
    gain = luenberger + (np.eye(states) - luenberger @ sensing) @ (sliding * slope)
    push, offset = np.split(np.eye(states + outputs), [states])
    miss = np.zeros_like(push)
    means = np.zeros((len(AVERAGING), *offset.shape))
    responses = []
    for _ in range(AGES[-1] + 1):
        miss = transition @ miss + push
        error = sensing @ miss + offset
        correction = gain @ error
        miss = miss - correction
        means = means + AVERAGING[..., None] * (in_outputs(correction, error, sensing, sliding) - means)
        responses.append(means.reshape(-1, states + outputs).T)
    return np.array([responses[age] for age in AGES])
