"""Which of a section's tags are its inputs.

Nothing predicts an input, so its own moves raise no alarm, but only the outputs that follow it can check it. So a tag
is an input if no others explain it, or if it follows none and the inputs chosen before it leave it unexplained. So is
one that moves in rare steps, is held at a set point, or is switched as a pump's flow is. The rest are outputs, and so
is the second of a redundant pair.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from agent.commission.proposal.explanation import Explainer, left_by
from agent.commission.proposal.measurements import holds_steady, is_switched
from agent.diagnosis.interface import Array, Mask

# Shares of the variance of a tag's changes.
AHEAD, DELAYED = 0.1, 0.2  # leads: the least that marks a cause, and one that takes a pipe or a vessel
_UNEXPLAINED = 0.5  # left by the inputs so far
_FREE = 0.62  # left by the best choice of other tags
_FREE_PAIR = 0.5  # the same for one of a pair, which its twin checks whatever its role
_TIE = 0.02  # of what a tag explains: where none leads, the one that explains the most comes first


@dataclass(frozen=True, eq=False)
class Traits:
    """What each tag is like by itself."""

    driven: Mask  # by an operator or a loop
    switched: Mask
    steady: Mask
    first: np.ndarray  # for the second of a redundant pair, the index of the first; for any other tag, its own

    @classmethod
    def of(cls, values: Array, driven: Mask, twins: Mapping[int, int]) -> "Traits":
        steady, switched = (np.array([test(each) for each in values.T]) for test in (holds_steady, is_switched))
        return cls(driven, switched, steady, np.array([twins.get(tag, tag) for tag in range(len(driven))]))

    @property
    def second(self) -> Mask:
        return np.asarray(self.first != np.arange(len(self.first)))

    def among(self, tags: Sequence[int]) -> "Traits":
        """`tags` must be in order, and hold both of a pair or neither."""
        at = list(tags)
        return Traits(self.driven[at], self.switched[at], self.steady[at], np.searchsorted(at, self.first[at]))


def choose_inputs(explainer: Explainer, traits: Traits) -> Mask:
    """A mask of the inputs, among tags that are related to each other."""
    tags = np.arange(len(traits.first))
    ahead = explainer.lead.max(axis=1)
    behind = -explainer.lead.min(axis=1)
    at_best = np.array([left_by(explainer.parents(tag, traits.second)) for tag in tags.tolist()])
    paired = np.isin(tags, traits.first[traits.second])
    free = (at_best > np.where(paired, _FREE_PAIR, _FREE)) & ~traits.steady & ~traits.second
    heads = (behind < np.maximum(AHEAD, ahead / 2)) & (~traits.steady | (ahead > AHEAD))
    heads &= ~traits.second & ~traits.switched

    inputs = traits.driven | free
    rest = explainer.given(tags[inputs].tolist())
    while (able := heads & ~inputs & (rest.left > _UNEXPLAINED)).any():
        best = int(np.where(able, ahead - behind + _TIE * rest.gains[:, ~inputs].sum(axis=1), -np.inf).argmax())
        inputs[best] = True
        rest = rest.given([best])
    # The regimes are found from the inputs, and a plant at rest is the most different regime of all.
    fixed = traits.driven | (traits.switched & ~traits.second)
    inputs |= fixed
    # A fault is named better on an output, so a tag that the later choices explain becomes one after all.
    for tag in np.argsort(ahead).tolist():
        if inputs[tag] and not (fixed[tag] or free[tag] or paired[tag] or ahead[tag] > DELAYED):
            inputs[tag] = explainer.given(tags[inputs & (tags != tag)].tolist()).left[tag] > _FREE
    if inputs.all():
        inputs[np.where(fixed, np.inf, at_best - behind).argmin()] = False
    return np.asarray(inputs)
