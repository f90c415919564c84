"""A model's equations, made to follow stretches of a record by an extended Kalman filter."""

import contextlib
from typing import NamedTuple

import numpy as np

from agent.diagnosis.fitting.limits import filter_noise, usable_samples
from agent.diagnosis.fitting.tag_statistics import wild_readings
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.diagnosis.per_section import BRIDGED_GAP
from agent.diagnosis.recurrences import run_lengths
from plants.equations.dynamics import Dynamics

SETTLING = 20  # samples of each stretch, in which the filter finds the states
_LONGEST, _MOST_SAMPLES = 1000, 4000  # of one stretch, and of all
_START_SHARE = 0.3  # of a state, by which its first guess may be off
_LEAST_NOISE = 1e-6  # of a state


class Stretch(NamedTuple):
    first: int  # its place in the record
    values: Array  # (samples, tags), with every input


class Tracked(NamedTuple):
    """Of one stretch. Errors are reading less prediction, over their expected size, and 0 where there is no reading."""

    states: Array  # (samples, states), before each reading is taken in
    errors: Array  # (samples, outputs)
    slopes: Array  # (samples, outputs, parameters), of the predictions on that same scale


class Tracker:
    """Of one record. A long one is sampled, in stretches that are spread over it."""

    def __init__(self, model: SectionModel, values: Array) -> None:
        assert model.equations
        self.dynamics = dynamics = Dynamics(model.equations, model.roles.outputs, model.roles.inputs, model.period_s)
        usable_samples(model, values)
        values = np.where(wild_readings(values), np.nan, values)
        stated = np.r_[dynamics.output_noise, dynamics.input_noise]
        noise = filter_noise(values, stated)
        self.noise, self._input_noise = np.split(noise, [len(dynamics.outputs)])
        self.stretches = _stretches(values, len(self.noise))

    def follow(self, stretch: Stretch, p: Array) -> Tracked | None:
        """With these values of `Dynamics.parameters`. None if the equations have no finite solution on it."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            found = self._follow(stretch.values, p)
            return found if all(np.isfinite(each).all() for each in found) else None
        return None

    def _follow(self, values: Array, p: Array) -> Tracked:
        dynamics, (readings, inputs) = self.dynamics, np.hsplit(values, [len(self.noise)])
        x = dynamics.initial
        with contextlib.suppress(ValueError):
            x = dynamics.steady_state(inputs[0], p)
        spread = dynamics.doubt(_START_SHARE * np.abs(x) + np.abs(x - dynamics.initial) + (x == 0))
        covariance, by_p = np.diag(spread**2), np.zeros((len(x), len(p)))
        process = np.diag(np.maximum(dynamics.state_noise, _LEAST_NOISE * np.abs(x)) ** 2)
        noise, input_variance, read = np.diag(self.noise**2), self._input_noise**2, ~np.isnan(readings)
        rows = []
        for y, u, known in zip(np.nan_to_num(readings), inputs, read, strict=True):
            expected, h, h_u, h_p = dynamics.linearised_measure(x, u, p)
            h, error, slopes = h * known[:, None], (y - expected) * known, (h @ by_p + h_p) * known[:, None]
            cross = covariance @ h.T
            whole = h @ cross + noise + (h_u * input_variance) @ h_u.T
            gain, size = cross @ np.linalg.inv(whole), np.sqrt(whole.diagonal())
            rows.append((x, error / size, slopes / size[:, None]))
            x, f, f_u, f_p = dynamics.linearised_step((x + gain @ error).clip(dynamics.low, dynamics.high), u, p)
            if np.isnan(x[0]):
                return Tracked(x, x, x)
            covariance = f @ (covariance - gain @ cross.T) @ f.T + process + (f_u * input_variance) @ f_u.T
            covariance, by_p = (covariance + covariance.T) / 2, f @ (by_p - gain @ slopes) + f_p
            x = x.clip(dynamics.low, dynamics.high)
        return Tracked(*map(np.array, zip(*rows, strict=True)))


def _stretches(values: Array, outputs: int) -> list[Stretch]:
    """An input is held through a brief gap, as it is live."""
    missing_for = run_lengths(np.isnan(values[:, outputs:]))
    source = np.arange(len(values))[:, None] - np.where(missing_for <= BRIDGED_GAP, missing_for, 0)
    values = np.hstack([values[:, :outputs], np.take_along_axis(values[:, outputs:], source.clip(0), axis=0)])
    dark = run_lengths(np.array([np.isnan(values[:, :outputs]).all(axis=1)]).T)[:, 0] > BRIDGED_GAP
    edges = np.flatnonzero(np.diff(np.r_[0, np.isfinite(values[:, outputs:]).all(axis=1) & ~dark, 0])).reshape(-1, 2)
    parts = [(at, min(at + _LONGEST, end)) for first, end in edges.tolist() for at in range(first, end, _LONGEST)]
    parts = [(first, end) for first, end in parts if end - first >= 2 * SETTLING]
    count = round(len(parts) * min(_MOST_SAMPLES / max(sum(end - first for first, end in parts), 1), 1))
    chosen = (parts[each] for each in np.linspace(0, len(parts) - 1, count).round().astype(int))
    return [Stretch(first, values[first:end]) for first, end in chosen]
