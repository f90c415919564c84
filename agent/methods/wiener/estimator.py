"""The non-causal Wiener estimator of one fault, and its truncation. Spectra lie on `FREQUENCIES`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array

Spectrum = NDArray[np.complex128]

GRID = 2048
FREQUENCIES = np.linspace(0, np.pi, GRID // 2 + 1)  # radians per sample
USUAL, LATEST = 96, 768  # samples: the longest delay where a short one will do, and the longest of all
_DELAYS = (0, 1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, *range(80, 256, 16), *range(256, 769, 32))
_MEMORIES = (8, 16, 32, 48, 64, 96, 128, 192, 256)
_ORDERS = (1, 2, 4, 8, 16, 32)
_INFORMATION = 0.2  # nats per sample, which averages white noise over about five samples each way
_TOLERANCE = 0.02  # of the error variance, for each tail that is cut
_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class Estimator:
    """estimate(t - delay) = sum over k of kernel[k] residual(t - k)."""

    kernel: Array  # (taps, outputs)
    delay: int


def mean_power(power: Array) -> Array:
    """The variance that a spectrum holds, down the first axis."""
    return np.asarray((power.sum(axis=0) - (power[0] + power[-1]) / 2) / (len(power) - 1))


def inverse_spectrum(residuals: Array) -> Spectrum:
    """W^-1 = A* S^-1 A, as (frequencies, outputs, outputs), from the autoregression A(z) r = e with cov(e) = S.

    Akaike's criterion picks the order. Unlike a periodogram this is smooth, so the kernels' tails die away.
    """
    count, outputs = residuals.shape
    orders = [order for order in _ORDERS if order == 1 or order * outputs <= min(count / 10, 400)]
    lagged = np.hstack([residuals[orders[-1] - lag : count - lag] for lag in range(orders[-1] + 1)])
    moments = lagged.T @ lagged / len(lagged) + _FLOOR * np.eye(lagged.shape[1])
    fits = []
    for order in orders:
        past = slice(outputs, (order + 1) * outputs)
        weights = np.linalg.solve(moments[past, past], moments[past, :outputs])
        noise = moments[:outputs, :outputs] - moments[:outputs, past] @ weights
        fits.append((np.linalg.slogdet(noise)[1] + 2 * weights.size / count, weights, noise))
    _, weights, noise = min(fits, key=lambda fit: fit[0])
    polynomial = np.vstack([np.eye(outputs), -weights]).reshape(-1, outputs, outputs)
    transposed = np.fft.rfft(polynomial, GRID, axis=0)
    return np.asarray(transposed.conj() @ np.linalg.inv(noise) @ transposed.swapaxes(1, 2), np.complex128)


def frequency_response(step: Array) -> Spectrum:
    """F, as (frequencies, outputs), from a step response of (samples, outputs)."""
    return np.fft.rfft(np.diff(step, axis=0, prepend=0.0), GRID, axis=0)


def fault_spectrum(amplitude: float, persistence: float) -> Array:
    """V = |f0 / (1 - a_f z^-1)|^2, equation 9 of the paper."""
    return np.asarray(amplitude**2 / np.abs(1 - persistence * np.exp(-1j * FREQUENCIES)) ** 2)


def matched(response: Spectrum, inverse: Spectrum) -> tuple[Spectrum, Array]:
    """F* W^-1, as (frequencies, outputs), and the information J = F* W^-1 F."""
    weights = (response.conj()[:, None] @ inverse)[:, 0]
    return weights, np.maximum((weights * response).sum(axis=1).real, 0.0)


def balanced_prior(information: Array, persistence: float) -> Array:
    """The V for which mean ln(1 + V J) is fixed, so that every fault is followed about as fast, whatever its unit."""
    from scipy.optimize import brentq

    shape = fault_spectrum(1.0, persistence) / information.max()

    def excess(level: float) -> float:
        return float(mean_power(np.log1p(np.exp(level) * shape * information))) - _INFORMATION

    return np.asarray(np.exp(brentq(excess, -40, 80)) * shape)


def error_variance(prior: Array, information: Array) -> float:
    """mean V / (1 + V J): that of the estimator before it is cut."""
    return float(mean_power(prior / (1 + prior * information)))


def two_sided_kernel(response: Spectrum, inverse: Spectrum, prior: Array) -> Array:
    """L = V F* (W + F V F*)^-1 = V F* W^-1 / (1 + V J), equation 14, as (GRID, outputs). Row -k weighs r(t + k)."""
    weights, information = matched(response, inverse)
    return np.fft.irfft((prior / (1 + prior * information))[:, None] * weights, GRID, axis=0)


def cut(kernel: Array, delay: int, taps: int) -> Array:
    return kernel[np.arange(-delay, taps - delay)]


def truncated(response: Spectrum, inverse: Spectrum, spectrum: Spectrum, prior: Array, most: int = LATEST) -> Estimator:
    """The shortest delay, up to `most`, and memory whose lost tails T add little error: mean T (W + F V F*) T*."""
    kernel = two_sided_kernel(response, inverse, prior)
    error = error_variance(prior, matched(response, inverse)[1])
    allowed = _TOLERANCE * min(error, float(mean_power(prior)) - error)  # or a faint fault's whole kernel could go
    lags = np.fft.fftfreq(GRID, 1 / GRID)[:, None]

    def negligible(tail: Array) -> bool:
        lost = np.fft.rfft(tail, axis=0)
        noise = ((lost[:, None] @ spectrum)[:, 0] * lost.conj()).sum(axis=1).real
        return bool(mean_power(noise + prior * np.abs((lost * response).sum(axis=1)) ** 2) <= allowed)

    delay = next(each for each in _DELAYS if each >= most or negligible(kernel * (lags < -each)))
    memory = next((each for each in _MEMORIES if negligible(kernel * (lags > each))), _MEMORIES[-1])
    return Estimator(cut(kernel, delay, delay + memory + 1), delay)


def output_worth(response: Spectrum, inverse: Spectrum, spectrum: Spectrum, prior: Array) -> tuple[Array, Array]:
    """By output: the share of the fault's variance that it explains alone, and the factor on the error without it."""
    weights, information = matched(response, inverse)
    alone = np.abs(response) ** 2 / np.diagonal(spectrum, axis1=1, axis2=2).real
    without = np.maximum(information[:, None] - np.abs(weights) ** 2 / np.diagonal(inverse, axis1=1, axis2=2).real, 0)
    errors = np.array([[error_variance(prior, column) for column in each.T] for each in (alone, without)])
    return 1 - errors[0] / mean_power(prior), np.sqrt(errors[1] / error_variance(prior, information))


def estimate(kernels: Array, residuals: Array) -> Array:
    """(samples, faults) from kernels of (faults, taps, outputs) and residuals of (samples, outputs), from rest."""
    size = 1 << (len(residuals) + kernels.shape[1]).bit_length()
    transformed = np.fft.rfft(residuals, size, axis=0)
    sums = [(np.fft.rfft(kernel, size, axis=0) * transformed).sum(axis=1) for kernel in kernels]
    return np.fft.irfft(np.transpose(sums), size, axis=0)[: len(residuals)]
