"""The two gains of a first-principles model, from the noise that a normal record shows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.fitting.limits import measured_noise
from agent.diagnosis.fitting.noise import Noise, likeliest_noise
from agent.diagnosis.fitting.regression import Dictionary
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.fitting.whiteness import jarque_bera, ljung_box
from agent.diagnosis.interface import Array
from agent.diagnosis.screening import BRIEF_GAP
from agent.diagnosis.theory.checks import require_detectable
from agent.diagnosis.theory.gain import FilterGain, Tuning, design_gain, evaluate_gain, kalman_gain
from plants.linear import StateSpace

_LOW_GAIN = 1e-4  # each state's noise, as the outputs see it, over the measurement noise
_LEAST_NOISE = 1e-6  # on the same scale; keeps the filter of an integrating plant stable
_LEAST_SHARE = 0.5  # of a reading's variance from sample to sample, which is put down to its instrument
_MAX_SAMPLES = 20_000
_LAGS = 20
_SIGNIFICANCE = 0.01  # shared among the outputs

Products = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    noise: Noise  # in the model's units, on its own states
    gain: Array  # (states, outputs): optimal for that noise
    innovations: Array  # (samples, outputs) under that gain; NaN where the record is not trusted


def choose_gains(
    system: StateSpace, tuning: Tuning, training: Training, products: Products = (), *, linearised: bool = False
) -> tuple[tuple[Array, Array], list[str]]:
    """The high and the low gain, and notes for the user. `products` of tags are the system's last inputs.

    The errors of a system that was `linearised` are not tested, since those of the right equations would fail too.
    """
    require_detectable(system)
    estimate = estimate_noise(system, training, products)
    low = _Rescaled.of(system, estimate.noise.measurement).gain_for_ratio(_LOW_GAIN)
    notes = _noise_notes(estimate, training)[: 1 if linearised else None]
    if tuning.q_over_r is None and tuning.gain is None:
        cost = covariance_cost(system, estimate.noise, low)
        notes.append(f"The low gain keeps a bias visible, at {cost:.2f} times the least variance of prediction error.")
        return (estimate.gain, low), notes
    high = design_gain(system, tuning).k
    notes.append(
        f"The gain from `tuning` has {covariance_cost(system, estimate.noise, high):.2f} times the least variance of "
        "prediction error. Without `q_over_r` and `gain`, the optimal gain is used."
    )
    return (high, low), notes


def estimate_noise(system: StateSpace, training: Training, products: Products = ()) -> NoiseEstimate:
    """Alternates between the likeliest noise and its optimal gain."""
    outputs = len(system.c)
    scale = training.statistics.scale[:outputs]
    useless = np.array([output in training.useless for output in range(outputs)])
    # A constant or copied output would seem free of noise, and the filter would follow it alone.
    guess = np.where(useless, 1, np.diff(training.readings[:, :outputs], axis=0).var(axis=0) / 2)
    rounding = training.resolution[:outputs] ** 2 / 12
    model = _Rescaled.of(system, guess * scale**2)
    noise = Noise(np.full(len(model.a), 0.1), np.ones(outputs))
    roughness = measured_noise(training.readings[:, :outputs]) ** 2 / guess
    record = _Record(system, training, products)
    # Under feedback the inputs predict the errors of a poor gain, so their share is taken out only in the last round.
    for innovations_of in (record.innovations, record.innovations, record.unexplained):
        gain = model.optimal(noise).k
        innovations = innovations_of(model.in_units(gain)) / model.output_unit
        # A quick state's noise looks like its instrument's, and a slightly wrong lag can move all of it to the state.
        least = np.maximum(rounding / guess, np.minimum(roughness, np.nanvar(innovations, axis=0)) * _LEAST_SHARE)
        floor = Noise(np.full(len(model.a), _LEAST_NOISE), np.where(useless, 1, least.clip(_LEAST_NOISE, 1)))
        start = Noise(np.maximum(noise.process, 1e-3), np.maximum(noise.measurement, 1e-3))  # logs stick near zero
        noise = likeliest_noise(model.a, model.c, gain, innovations, start, floor)
    gain = model.in_units(model.optimal(noise).k)
    in_units = Noise(noise.process * model.state_unit**2, noise.measurement * model.output_unit**2)
    return NoiseEstimate(in_units, gain, record.unexplained(gain))


def covariance_cost(system: StateSpace, noise: Noise, gain: Array) -> float:
    """(det V / det V_optimal)^(1 / outputs), with V the innovation covariance under `gain` (Bell 5.7).

    A gain may act on remembered inputs too, so it is judged on the whole system.
    """
    model = _Rescaled.of(system, noise.measurement)
    least = model.optimal(Noise(noise.process / model.state_unit**2, np.ones(len(system.c)))).v
    unit = np.pad(model.state_unit, (0, system.delay_states), constant_values=1)
    q = np.diag(np.pad(noise.process, (0, system.delay_states)) / unit**2)
    a, c = system.a * unit / unit[:, None], system.c * unit / model.output_unit[:, None]
    actual = evaluate_gain(a, c, q, np.eye(len(c)), gain * model.output_unit / unit[:, None]).v
    return float(np.exp((np.linalg.slogdet(actual)[1] - np.linalg.slogdet(least)[1]) / len(c)))


@dataclass(frozen=True, eq=False)
class _Rescaled:
    """The model's own states, free of units: an output's noise is 1, and so is a state's peak effect on the outputs."""

    a: Array
    c: Array
    state_unit: Array
    output_unit: Array
    delay_states: int

    @classmethod
    def of(cls, system: StateSpace, output_variances: Array) -> "_Rescaled":
        own, output_unit = len(system.a) - system.delay_states, np.sqrt(output_variances)
        a, c = system.a[:own, :own], system.c[:, :own] / output_unit[:, None]
        step = a / max(1, np.abs(np.linalg.eigvals(a)).max())
        effect, peak = c, np.zeros(own)
        for _ in range(max(own, 100)):
            peak = np.maximum(peak, np.linalg.norm(effect, axis=0))
            effect = effect @ step
        unit = 1 / np.where(peak > 0, peak, 1)
        return cls(a * unit / unit[:, None], c * unit, unit, output_unit, system.delay_states)

    def optimal(self, noise: Noise) -> FilterGain:
        return kalman_gain(self.a, self.c, *noise.covariances)

    def in_units(self, gain: Array) -> Array:
        return np.pad(gain * self.state_unit[:, None] / self.output_unit, ((0, self.delay_states), (0, 0)))

    def gain_for_ratio(self, q_over_r: float) -> Array:
        return self.in_units(self.optimal(Noise(np.full(len(self.a), q_over_r), np.ones(len(self.c)))).k)


class _Record:
    """The latest part of the training record, in the model's units, to try gains on."""

    def __init__(self, system: StateSpace, training: Training, products: Products) -> None:
        from scipy.ndimage import binary_opening

        rows, outputs = np.flatnonzero(training.trusted)[-_MAX_SAMPLES:], len(system.c)
        span = slice(max(0, rows[0] - 200), rows[-1] + 1)  # with room for the filter to settle
        self._system = system
        self._trusted = np.isin(np.arange(span.start, span.stop), rows)
        self._scale = training.statistics.scale[:outputs]
        y, u = np.hsplit(training.readings[span] * training.statistics.scale, [outputs])
        u = np.hstack([u, training.terms(products)[span, training.readings.shape[1] : -1]])
        self._measured = y - u @ system.d.T
        self._pushes = u @ system.b.T
        # A held value is no measurement, but an unstable model cannot coast through a long gap.
        self._coast = ~self._trusted & ~binary_opening(~self._trusted, np.ones(BRIEF_GAP + 1, bool))
        inputs = [tag for tag in range(outputs, len(training.roles.tags)) if tag not in training.useless]
        self._inputs = Dictionary(training.readings[span], inputs, self._trusted) if inputs else None

    def innovations(self, gain: Array) -> Array:
        a, c = self._system.a, self._system.c
        correction, errors = a @ gain, np.empty_like(self._measured)
        state = np.linalg.solve(np.eye(len(a)) - a + correction @ c, correction @ self._measured[0] + self._pushes[0])
        error = np.zeros(len(c))
        for index, coast in enumerate(self._coast):
            # While coasting, the running mean stands in for the error, which has a baseline.
            errors[index] = now = error if coast else self._measured[index] - c @ state
            error = error + (now - error) / min(index + 1, 200)
            state = a @ state + correction @ now + self._pushes[index]
        return np.where(self._trusted[:, None], errors, np.nan)

    def unexplained(self, gain: Array) -> Array:
        """The innovations less what past inputs predict. That is model error, and the bank removes it too."""
        errors = self.innovations(gain)
        if self._inputs is not None:
            past = self._inputs.delays > 0  # a controller's present move echoes the present noise
            for error, scale in zip(errors.T, self._scale, strict=True):
                error[self._trusted] = self._inputs.predict(error / scale, past).residual * scale
        return errors


def _noise_notes(estimate: NoiseEstimate, training: Training) -> list[str]:
    tags = {output: tag for output, tag in enumerate(training.roles.outputs) if output not in training.useless}
    if not tags:
        return []

    def failing(test: Callable[[Array], float]) -> str:
        limit = _SIGNIFICANCE / len(tags)
        return ", ".join(tag for output, tag in tags.items() if test(estimate.innovations[:, output]) < limit)

    sensors = ", ".join(f"{tag} {estimate.noise.measurement[output] ** 0.5:.2g}" for output, tag in tags.items())
    states = ", ".join(f"{variance**0.5:.2g}" for variance in estimate.noise.process[:12])
    more = ", ..." if len(estimate.noise.process) > 12 else ""
    coloured = failing(lambda errors: ljung_box(errors, _LAGS))
    skewed = failing(jarque_bera)
    return [
        f"Estimated noise, as standard deviations: {sensors}; on the states, each sample, {states}{more}.",
        f"The prediction errors of {coloured} are not white (Ljung-Box test): the model misses some of their dynamics."
        if coloured
        else "The prediction errors are white (Ljung-Box test).",
        f"The prediction errors of {skewed} are not normal (Jarque-Bera test): look for spikes, upsets or coarse "
        "rounding in the record."
        if skewed
        else "The prediction errors are normal (Jarque-Bera test).",
    ]
