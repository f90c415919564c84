"""Tests of what an optimal filter promises: white, normal innovations. Each returns a p-value."""

import numpy as np

from agent.diagnosis.interface import Array


def ljung_box(signal: Array, lags: int) -> float:
    """Q = n (n + 2) sum of r(k)^2 / (n - k), chi-squared with `lags` degrees of freedom.

    NaN marks a gap, and n - k becomes the count of pairs that are k apart.
    """
    from scipy.stats import chi2

    present = np.isfinite(signal)
    centred, count = np.where(present, signal - signal[present].mean(), 0), int(present.sum())
    energy = max(float(centred @ centred), 1e-300)
    terms = [
        (centred[lag:] @ centred[:-lag] / energy) ** 2 / pairs
        for lag in range(1, lags + 1)
        if (pairs := int((present[lag:] & present[:-lag]).sum()))
    ]
    return float(chi2.sf(count * (count + 2) * sum(terms), max(len(terms), 1)))


def jarque_bera(signal: Array) -> float:
    """JB = n (skewness^2 + (kurtosis - 3)^2 / 4) / 6, chi-squared with two degrees of freedom. NaN marks a gap."""
    values = signal[np.isfinite(signal)]
    standard = (values - values.mean()) / max(values.std(), 1e-300)
    statistic = len(values) * ((standard**3).mean() ** 2 + ((standard**4).mean() - 3) ** 2 / 4) / 6
    return float(np.exp(-statistic / 2))
