"""dx/dt = -k x + u and y = x, whose step is known in closed form."""

import numpy as np

from agent.diagnosis.nonlinear.augmented import Augmented
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel, FaultParameter, Input, Measurement, StateVariable


def test_parameters_and_biases_act_as_extra_states():
    faults = {"k": FaultParameter(0.1, 0.05, low=0)}
    model = EquationModel(
        {"x": StateVariable("-k * x + u", 1)}, {"y": Measurement("x")}, {"u": Input(0.1)}, faults=faults
    )
    system = Augmented(Dynamics(model, ["y"], ["u"], 1.0), ["u", "y"], ["k"])
    state, inputs = np.array([2, 0.5, 0.3, 0.1]), np.array([1.5])  # so k is 0.2, and the true u is 1
    decay = np.exp(-0.2)
    after, slopes = system.advance(state, inputs)
    np.testing.assert_allclose(after, [5 - 3 * decay, *state[1:]], rtol=1e-3)
    np.testing.assert_allclose(slopes[0], [decay, -5 * (1 - decay), 0, 3 * decay - 25 * (1 - decay)], rtol=1e-3)
    expected, slopes = system.observe(state, inputs)
    np.testing.assert_allclose([*expected, *slopes[0]], [2.3, 1, 0, 1, 0])
    assert system.low[3] == -0.1
