"""Textbook limits of SPE, T-squared and the combined index, for independent Gaussian samples."""

from dataclasses import dataclass

from agent.diagnosis.interface import Array

CONFIDENCE = 0.99


@dataclass(frozen=True)
class Limits:
    """Each is passed by 1% of normal samples."""

    spe: float  # delta^2
    t2: float  # tau^2
    combined: float  # zeta^2

    def __post_init__(self) -> None:
        if not all(0 < limit < float("inf") for limit in (self.spe, self.t2, self.combined)):
            raise ValueError("each limit must be a positive number. Run `plantwatch calibrate`.")

    def combine(self, spe: Array, t2: Array) -> Array:
        """phi = SPE / delta^2 + T^2 / tau^2."""
        return spe / self.spe + t2 / self.t2


def textbook_limits(components: int, left_out: Array) -> Limits:
    """limit = g chi2(h), with g h and g^2 h matched to the index's mean and half its variance (Box, 1954).

    `left_out` holds the variances along the directions that the `components` leave out.
    """
    from scipy.special import chdtri

    def matched(first: float, second: float) -> float:
        return second / first * float(chdtri(first**2 / second, 1 - CONFIDENCE))

    theta1, theta2 = float(left_out.sum()), float((left_out**2).sum())
    spe, t2 = matched(theta1, theta2), matched(components, components)
    return Limits(spe, t2, matched(components / t2 + theta1 / spe, components / t2**2 + theta2 / spe**2))
