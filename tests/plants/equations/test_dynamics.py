from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plants.equations.dynamics import Dynamics
from plants.equations.model import Algebraic, EquationModel, FaultParameter, Input, Measurement, StateVariable

NONE = np.empty(0)
LAG = EquationModel(
    {"x": StateVariable("u - k * x", 1.0)},
    {"y": Measurement("x")},
    {"u": Input(1.0)},
    faults={"k": FaultParameter(2.0, 1.0)},
)


def compiled(model, period_s=1.0):
    return Dynamics(model, list(model.measurements), list(model.inputs), period_s)


def test_a_step_and_its_slopes_match_the_closed_form():
    x, u, k, decay = 3.0, 1.0, 2.0, np.exp(-2.0)
    step = compiled(LAG).linearised_step(np.array([x]), np.array([u]), np.array([k]))
    expected = [u / k + (x - u / k) * decay, decay, (1 - decay) / k, -u / k**2 * (1 - decay) - (x - u / k) * decay]
    assert [part.item() for part in step] == pytest.approx(expected, rel=2e-3)


def test_robertsons_stiff_kinetics_match_radau():
    states = {
        "a": StateVariable("-0.04*a + 1e4*b*c", 1.0),
        "b": StateVariable("0.04*a - 1e4*b*c - 3e7*b^2", 0.0),
        "c": StateVariable("3e7*b^2", 0.0),
    }

    def rates(_, x):
        a, b, c = x
        return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2]

    dynamics = compiled(EquationModel(states, {"y": Measurement("a")}), 40.0)
    expected = solve_ivp(rates, (0, 40), [1, 0, 0], "Radau", rtol=1e-8, atol=1e-12).y[:, -1]
    assert dynamics.step(dynamics.initial, NONE, NONE) == pytest.approx(expected, rel=1e-3)


def test_an_algebraic_unknown_is_solved_and_differentiated():
    model = replace(LAG, algebraic={"w": Algebraic("w^2 - x", 1.0)}, measurements={"y": Measurement("w")})
    dynamics = compiled(model)
    measured = dynamics.linearised_measure(np.array([9.0]), dynamics.nominal, dynamics.normal)
    assert (measured.value.item(), measured.x.item()) == pytest.approx((3, 1 / 6))
    assert np.isnan(dynamics.measure(np.array([-2.0]), dynamics.nominal, dynamics.normal)).all()
    assert (dynamics.output_incidence.x.item(), dynamics.output_incidence.p.item()) == (True, False)


def test_a_state_that_escapes_gives_nan():
    dynamics = compiled(EquationModel({"x": StateVariable("-1 - sqrt(x)", 1.0)}, {"y": Measurement("x")}), 10.0)
    assert np.isnan(dynamics.step(dynamics.initial, NONE, NONE)).all()


def test_the_steady_state_is_found_or_refused():
    assert compiled(LAG).steady_state(np.array([5.0]), np.array([2.0])) == pytest.approx([2.5])
    with pytest.raises(ValueError, match="no steady state"):
        compiled(LAG).steady_state(np.array([5.0]), np.array([0.0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"definitions": {"a": "b", "b": "a"}}, "circle"),
        ({"definitions": {"a": "1 +"}}, "definitions.a: at character 4"),
        ({"parameters": {"x": 1.0}}, "already among the states"),
        ({"inputs": {"FT-1": Input(1.0)}}, "`symbol`"),
        ({"uncertain": {"q": 0.1}}, "not a parameter"),
        ({"states": {"x": StateVariable("-x", 1.0)}}, "faults.k is in no equation"),
        ({"algebraic": {"w": Algebraic("x", 1.0)}}, "do not fix every unknown"),
    ],
)
def test_a_faulty_model_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        compiled(replace(LAG, **change))
