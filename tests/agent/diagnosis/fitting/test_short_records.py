import numpy as np

from agent.diagnosis.fitting.limits import short_record_notes


def test_an_error_that_wanders_is_pointed_out_and_white_noise_is_not():
    noise = np.random.default_rng(0).normal(size=(200, 3))
    assert short_record_notes(noise) == []
    assert "too short" in short_record_notes(noise.cumsum(axis=0))[0]
