import numpy as np
import pytest
from scipy.signal import lfilter

from agent.diagnosis.fitting.realisation import as_filter, run
from agent.diagnosis.fitting.regression import Dictionary, Feature, Prediction, correlation_time, smooth


def test_the_order_and_delay_of_a_known_system_are_found():
    u, idle, noise = np.random.default_rng(0).normal(size=(3, 3000))
    y = lfilter([1], [1, -0.8], 0.5 * np.roll(u, 6) + 0.05 * noise)
    dictionary = Dictionary(np.column_stack([y, u, idle]), [0, 1, 2], np.arange(3000) > 40)
    prediction = dictionary.predict(y, (dictionary.sources > 0) | (dictionary.delays > 0))
    assert prediction.residual.std() == pytest.approx(0.05, rel=0.05)
    assert prediction.weights[Feature(1, 6, 1)] == pytest.approx(0.5, abs=0.01)
    assert {feature for feature, weight in prediction.weights.items() if abs(weight) > 0.1} == {
        Feature(0, 1, 1),
        Feature(1, 6, 1),
    }


@pytest.mark.parametrize("shape", [(1,), (50,), (50, 0), (50, 3, 2)])
@pytest.mark.parametrize("lag", [1, 7.5])
def test_smoothing_is_a_first_order_lag(shape, lag):
    signals = np.random.default_rng(4).normal(size=shape)
    for from_rest, level in ((True, 0), (False, signals[0])):
        expected = [level := level + (each - level) / lag for each in signals]
        np.testing.assert_allclose(smooth(signals, lag, from_rest), expected, atol=1e-12)


def test_noise_gets_no_terms():
    signals = np.random.default_rng(1).normal(size=(500, 20))
    dictionary = Dictionary(signals, range(1, 20), np.ones(500, bool))
    assert dictionary.predict(signals[:, 0], dictionary.sources > 0).weights == {}


def test_the_state_space_form_equals_the_transfer_functions():
    weights = {Feature(0, 0, 1): 0.3, Feature(0, 3, 1): -1.0, Feature(1, 1, 4): 2.0, Feature(0, 4, 4): 0.7}
    signals = np.vstack([[0, 0], np.random.default_rng(2).normal(size=(99, 2))])
    expected = 0.5 + sum(
        weight * lfilter([0] * delay + [1 / lag], [1, 1 / lag - 1], signals[:, source])
        for (source, delay, lag), weight in weights.items()
    )
    residuals = run(as_filter(Prediction(weights, 0.5, np.zeros(0)), 3), np.column_stack([signals, np.ones(100)]))
    assert -residuals[:, 0] == pytest.approx(expected, abs=1e-12)


def test_the_correlation_time_of_a_first_order_process():
    signal = lfilter([1], [1, -0.8], np.random.default_rng(3).normal(size=(200_000, 1)), axis=0)
    assert correlation_time(signal)[0] == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.1)
