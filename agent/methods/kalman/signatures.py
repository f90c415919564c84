"""What a bias does to the filter bank.

The bank is linear, so a bias adds its own response to the residuals, whatever the plant does. That holds for
an input under control too: the loop moves the plant, but the reading still exceeds the truth by the bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.screening import WINDOW
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman.design import AVERAGING, FILTER_OF_VIEW, VIEWS

# The past is cut into spans: single samples within the window, then ever longer ones. The last never ends.
# A bias's history, its profile, is one number per span, newest first.
SPAN_STARTS = np.array([*range(WINDOW + 1), 48, 60, 76, 100, 140, 200, 300, 450])
_FOR_EVER = 1000


def step_responses(bank: Filter, tags: int, length: int, kept: Sequence[int] = ()) -> tuple[Array, Array]:
    """After a unit step on each tag: views (age, views, tags, outputs), and next states at the `kept` ages."""
    state = np.zeros((tags, len(bank.psi)))
    averages = np.zeros((VIEWS, tags, len(bank.read) // 2))
    views, states = np.empty((length, *averages.shape)), []
    for age in range(length):
        residuals = (state @ bank.read.T + bank.feed.T[:tags]).reshape(tags, 2, -1).swapaxes(0, 1)
        averages += AVERAGING[:, None, None] * (residuals[FILTER_OF_VIEW] - averages)
        state = state @ bank.psi.T + bank.drive.T[:tags]
        views[age] = averages
        if age in kept:
            states.append(state)
    return views, np.array(states)


def steady_signatures(bank: Filter, tags: int) -> Array:
    """Where each view settles under a unit bias on each tag: (views, tags, outputs)."""
    return np.asarray(bank.steady_gain()[:, :tags].reshape(2, -1, tags).swapaxes(1, 2)[FILTER_OF_VIEW])


@dataclass(frozen=True, eq=False)
class Signatures:
    """The present effect of a unit bias on each tag during each span of the past."""

    history: Array  # (tags, spans, window, outputs): high-gain residuals, newest first
    views: Array  # (tags, spans, views, outputs)
    state: Array  # (tags, spans, states)

    @classmethod
    def of(cls, bank: Filter, tags: int) -> "Signatures":
        onset_ages = np.r_[SPAN_STARTS[1:], _FOR_EVER] - 1
        ages_then = onset_ages[:, None] - np.arange(WINDOW)
        views, states = step_responses(bank, tags, _FOR_EVER, onset_ages.tolist())
        history = views[np.maximum(ages_then, 0), 0] * (ages_then >= 0)[:, :, None, None]

        def per_span(steps: Array, tag_axis: int) -> Array:
            return np.ascontiguousarray(np.moveaxis(np.diff(steps, axis=0, prepend=0), tag_axis, 0))

        return cls(per_span(history, 2), per_span(views[onset_ages], 2), per_span(states, 1))
