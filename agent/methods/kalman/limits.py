"""Measures the model error and sets the limits, on stretches of the record that the regimes have not seen.

No theoretical distribution is trusted further than the record bears it out.
"""

import numpy as np
from scipy import special

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import NEVER
from agent.methods.kalman import constants as c
from agent.methods.kalman import ladder
from agent.methods.kalman.design import Ladder
from agent.methods.kalman.held_out import PART, HeldOut
from agent.methods.kalman.rungs import MISFIT, PRESENCE, WEIGHT
from agent.methods.kalman.signals import Signals
from agent.methods.kalman.steps import StepTest, detectable_steps, roughness


def measure_ladder(record: HeldOut, scales: Array, interval: float) -> tuple[Ladder, Array]:
    """Also gives each suspect's smallest error that is found nine times in ten. `interval` is in samples."""
    times, sums = record.sums(scales)
    tags, hypotheses = len(record.zero), sums.shape[-1] - 1
    usual_weight = float(np.clip(sums[WEIGHT][:, 0].sum() / sums[PRESENCE][:, 0].sum(), 1e-3, 1))
    sums = sums[times >= min(times[0] + scales[-1], times[len(times) // 4])]  # once the longest rung has filled
    offsets = ladder.least_offsets(sums[:, -1], tags)
    model_error = offsets.T @ offsets / len(offsets)
    equations = ladder.Equations(sums, model_error[None, None], np.zeros((1, 1, tags)))
    given = equations.given(np.arange(len(sums)), np.zeros((len(sums), hypotheses), bool))
    size, error, _ = (each[:, :, 0] for each in ladder.estimates(*given, ladder.trust_of(sums, np.r_[usual_weight])))

    span = max(float(np.count_nonzero(record.signals.presence)), float(scales[-1]))
    independent = np.minimum(span / scales, len(times))
    tests = interval / np.maximum(scales, 2) * hypotheses * len(scales)
    # Student's t pays for a spread that rests on few independent values.
    limits = -special.stdtrit(4 * np.maximum(independent, c.HORIZONS_MEASURED), 0.5 / np.maximum(tests, 8))
    spreads = _spreads(np.abs(size / error), limits, independent)
    misfit, usual = sums[MISFIT].max(axis=0), np.median(sums[MISFIT], axis=0)
    misfit_limits = usual + (misfit - usual) * limits / gaussian_limit(independent) + np.log(2)
    limits = limits * _tails(record.signals) ** (c.HEAVY_TAILS * ladder.briefness())
    errors = np.quantile(error * spreads, 0.9, axis=0)
    usual_errors = errors[c.RUNGS // 2, :tags]
    found = Ladder(
        scales, model_error, span / float(scales[-1]), usual_weight, spreads, limits, misfit_limits, usual_errors
    )
    return found, found.detectable(errors)[: hypotheses - tags]


def measure_steps(signals: Signals, test: StepTest, interval: float) -> tuple[Array, float, Array]:
    """The limits on a step and on noise, and each suspect's smallest step that is found nine times in ten."""
    calm, (_, ages, _, suspects) = np.flatnonzero(signals.calm[0]), test.responses.shape
    if len(calm) < 2 * c.WINDOW:
        return np.full(ages, NEVER), NEVER, np.full(suspects, np.inf)
    peaks, rough, noise = np.zeros(ages), [], []
    for times in np.array_split(calm, 1 + len(calm) // PART):
        window, jumps = signals.window(0 * times, times)
        steps = test.run(0 * times, window, jumps)
        np.maximum.at(peaks, steps.age, np.sqrt(2 * steps.llr))
        rough.append(roughness(window))
        noise.append(np.maximum(window.var(axis=1).mean(axis=1), 1))
    limit, expected = gaussian_limit(np.array([interval / c.LOOK_EVERY, 4.0 * len(calm)]) * suspects)
    briefness = np.minimum(np.linspace(2, 0, ages), 1)
    limits = limit * np.maximum(np.maximum.accumulate(peaks[::-1])[::-1] / expected, 1)
    limits *= _tails(signals) ** (c.HEAVY_TAILS * briefness)
    found = detectable_steps(test.responses[0], limits) * np.quantile(np.concatenate(noise), 0.9) ** 0.5
    return limits, 2 * float(np.quantile(np.concatenate(rough), 0.98)), found


def gaussian_limit(tests: Array) -> Array:
    """What one in so many independent tests passes, either way."""
    return np.asarray(-special.ndtri(0.5 / np.maximum(tests, 8)))


def _tails(signals: Signals) -> float:
    """The innovations' usual kurtosis over a Gaussian's. Where it is large, brief excursions are the plant's habit."""
    squares = signals.innovations[0, -signals.presence.shape[1] :][signals.presence[0] > 0] ** 2
    return max(float(np.median((squares**2).mean(axis=0) / (squares.mean(axis=0) ** 2 + 1e-12))) / 3, 1)


def _spreads(scores: Array, limits: Array, independent: Array) -> Array:
    """(rungs, hypotheses). With heavy tails a score goes as a Gaussian one to some power, which its peak shows."""
    rms, peak = np.sqrt((scores**2).mean(axis=0)) + 1e-9, scores.max(axis=0) + 1e-9
    expected = gaussian_limit(2 * independent)
    power = np.clip(np.median(np.log(peak / rms), axis=1) / np.log(expected), 1, 2)
    usual = np.maximum(rms * (limits ** ((power - 1) * ladder.briefness()))[:, None], 1)
    return np.asarray(np.maximum(usual, peak / expected[:, None] * (peak > limits[:, None])))
