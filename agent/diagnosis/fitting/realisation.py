"""Builds state-space filters from predictions, joins them, and runs them over a record."""

from collections.abc import Sequence

import numpy as np

from agent.diagnosis.fitting.regression import Prediction
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.diagnosis.theory.residual_filter import Filter
from plants.linear import StateSpace

_PART = 2048  # samples whose states are held at once


def as_filter(prediction: Prediction, terms: int) -> Filter:
    """Minus the prediction, in observer form: one delay line, and one state per delayed lag."""
    depth = max((feature.delay for feature in prediction.weights), default=0)
    lags = sorted({(feature.delay, feature.lag) for feature in prediction.weights if feature.lag > 1})
    states = depth + len(lags)
    # Row 0 is the output and row k the value due k samples later. Columns are the states, then the terms.
    rows = np.zeros((1 + states, states + terms))
    rows[:depth, :depth] = np.eye(depth)
    rows[0, -1] = prediction.constant
    for index, (_, lag) in enumerate(lags):
        rows[1 + depth + index, depth + index] = 1 - 1 / lag
    for (source, delay, lag), weight in prediction.weights.items():
        rows[delay if lag == 1 else 1 + depth + lags.index((delay, lag)), states + source] += weight / lag
    for index, (delay, _) in enumerate(lags):
        rows[delay] += rows[1 + depth + index]
    return Filter(rows[1:, :states], rows[1:, states:], -rows[:1, :states], -rows[:1, states:])


def direct(feed: Array) -> Filter:
    """residual(k) = feed w(k): a filter without states."""
    return Filter(np.zeros((0, 0)), np.zeros((0, feed.shape[1])), np.zeros((len(feed), 0)), feed)


def stacked(filters: Sequence[Filter]) -> Filter:
    """Side by side: the residuals of each in turn."""
    from scipy.linalg import block_diag

    psi, read = block_diag(*(part.psi for part in filters)), block_diag(*(part.read for part in filters))
    drive, feed = np.vstack([part.drive for part in filters]), np.vstack([part.feed for part in filters])
    return Filter(psi.reshape(len(drive), len(drive)), drive, read.reshape(len(feed), len(drive)), feed)


def summed(first: Filter, second: Filter) -> Filter:
    """One filter whose residuals are the sums of those of two."""
    both = stacked([first, second])
    return Filter(both.psi, both.drive, np.hstack([first.read, second.read]), first.feed + second.feed)


def run(filter_: Filter, terms: Array) -> Array:
    """Residuals from a settled start."""
    residuals, state = terms @ filter_.feed.T, filter_.settled @ terms[0]
    for first in range(0, len(terms), _PART):
        states = terms[first : first + _PART] @ filter_.drive.T  # each row is a push, until its state replaces it
        for push in states:
            push[:], state = state, filter_.psi @ state + push
        residuals[first : first + _PART] += states @ filter_.read.T
    return residuals


def kalman_filter(training: Training, system: StateSpace, gain: Array, terms: int) -> Filter:
    """g = y - c x - d u and x(k+1) = a (x + K g) + b u, about the record's means and in its standard deviations."""
    outputs, scale = len(system.c), training.statistics.scale
    units = np.pad(scale, (0, outputs + system.b.shape[1] - len(scale)), constant_values=1)  # any products come last
    to_units = np.eye(len(units), terms) * units[:, None]
    feed = np.hstack([np.eye(outputs), -system.d]) @ to_units
    drive = system.a @ gain @ feed + system.b @ to_units[outputs:]
    psi = system.a - system.a @ gain @ system.c
    return Filter(psi, drive, -system.c / scale[:outputs, None], feed / scale[:outputs, None])
