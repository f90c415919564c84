import numpy as np
import pytest

from agent.methods.residual_model.ellipses import Ellipses, planes
from agent.methods.residual_model.modes import WindowEvidence, fit_modes
from agent.methods.residual_model.prediction import FilterStep, ResidualStep, predict_residual
from agent.methods.residual_model.samplewise import fit_samples


def test_three_outputs_give_the_nine_planes_of_the_reactor_study():
    assert len({tuple(each) for each in planes(3)}) == 9


def test_an_ellipse_catches_a_point_that_is_inside_both_thresholds():
    ellipses = Ellipses(np.zeros(2), np.array([[1, 0.9], [0.9, 1]]))
    assert ellipses.distance(np.array([[1, 1], [1, -1]])) == pytest.approx([2 / 1.9, 2 / 0.1])
    assert ellipses.distance(np.array([3, np.nan])) == pytest.approx(9)


@pytest.mark.parametrize("outputs", [2, 3, 5])
def test_a_residual_is_predicted_exactly_from_an_error_that_the_outputs_show(outputs):
    random = np.random.default_rng(outputs)
    a, h, gain = (random.normal(size=shape) for shape in [(3, 3), (outputs, 3), (3, outputs)])
    step = FilterStep(
        a, np.zeros((3, 1)), h, np.zeros((outputs, 1)), gain, np.eye(outputs), np.zeros(outputs), np.zeros(1)
    )
    error = h.T @ random.normal(size=outputs)
    assert predict_residual(step, step, h @ error).predicted == pytest.approx(h @ (np.eye(3) - gain @ h) @ a @ error)


def test_the_residual_model_follows_a_filter_through_a_sensor_fault_and_an_actuator_fault():
    random = np.random.default_rng(0)
    a, h, gain, b, d = (random.normal(size=shape) / 2 for shape in [(3, 3)] * 3 + [(3, 2)] * 2)
    step, faults = FilterStep(a, b, h, d, gain, np.eye(3), np.zeros(3), np.zeros(2)), np.array([1.5, -0.7])
    state, estimate, residuals = random.normal(size=3), np.zeros(3), []
    for _ in range(2):
        state = a @ state + b @ faults
        reading = h @ state + d @ faults
        estimate = a @ estimate + gain @ (reading - h @ a @ estimate)
        residuals.append(reading - h @ estimate)
    _, predicted, slopes = predict_residual(step, step, residuals[0])
    assert predicted + slopes @ faults == pytest.approx(residuals[1])


def test_eq_3_30_compares_magnitudes_within_bounds():
    steps = [ResidualStep(np.array([3.0, -4.0]), np.array([1.0, 1.0]), np.array([[1.0], [0.0]]))] * 3
    unit_weights = Ellipses(np.zeros(4), np.eye(4) / 2)
    fits = fit_samples(steps, unit_weights, np.array([[-9.0], [1.5]]))
    assert fits[()].cost == pytest.approx((1 - 3) ** 2 + (1 - 4) ** 2)
    assert (*fits[0,].sizes, fits[0,].cost) == pytest.approx((1.5, (2.5 - 3) ** 2 + (1 - 4) ** 2))


def best_mode(faults, course=None, limit=9.0):
    """Of three sensors without dynamics, over ten samples."""
    evidence = WindowEvidence(faults.ravel(), np.eye(30).reshape(30, 10, 3))
    bounds = np.array([[-limit] * 3, [limit] * 3])
    return fit_modes(evidence, np.zeros((10, 3)) if course is None else course, bounds, 10.0)[0]


def test_a_double_fault_is_fitted_with_its_onset_and_within_bounds():
    faults = np.outer(np.arange(10) >= 4, [5.0, 0, -3])
    best = best_mode(faults, limit=4.0)
    assert (best.suspects, best.onset) == ((0, 2), 4)
    assert best.sizes == pytest.approx([4, -3])
    assert best.errors == pytest.approx([6**-0.5] * 2)


def test_a_small_excursion_and_an_ended_fault_leave_no_suspect():
    assert best_mode(np.outer(np.arange(10) == 9, [3.0, 0, 0])).suspects == ()
    ended = best_mode(np.outer(np.arange(10) < 8, [5.0, 0, 0]), course=np.outer(np.ones(10), [5.0, 0, 0]))
    assert (ended.suspects, ended.onset) == ((), 8)
