"""Which tags make a section: those that explain each other.

Up to 12 related tags make one section. More are cut into the plant's units where there is a delay between them, so a
tag may be an output of one section and an input of the next. A tag that moves with no other but keeps to one level
joins a section, if there is one, as an output that is checked against its own past.
"""

from itertools import combinations

import numpy as np

from agent.commission.proposal.explanation import Explainer
from agent.commission.proposal.roles import AHEAD, DELAYED, Traits, choose_inputs
from agent.diagnosis.fitting.training import MAX_TAGS
from agent.diagnosis.interface import Array, Mask

_WHOLE = 12  # related tags: more are cut into units, which fit faster and keep a process upset to themselves
_NEEDED = 0.03  # of what is left of an output: a tag that explains less stays out of its section
_ALIKE = 0.2  # the least overlap of two units that are joined


Section = tuple[list[int], list[int]]  # outputs, and inputs


def sections_of(explainer: Explainer, deseasonalised: Explainer, traits: Traits) -> list[Section]:
    """A tag is an output of one section at most, and an input of any that needs it.

    `deseasonalised` is made of the same tags without their daily cycle.
    """
    links = explainer.gains * (explainer.lead > AHEAD) * ~traits.driven
    links[traits.first[traits.second], traits.second] = np.inf
    for tag in np.flatnonzero(~traits.driven & ~traits.second).tolist():
        for parent, share in explainer.parents(tag, traits.second).items():
            links[parent, tag] = share
    found = []
    alone = []
    for group in joined(links + links.T, MAX_TAGS):
        if len(group) == 1:
            if traits.steady[group[0]] and not traits.driven[group[0]]:
                alone.append(group[0])
            continue
        inputs = choose_inputs(deseasonalised.among(group), traits.among(group))
        for section in _units(explainer.among(group), traits.among(group), inputs):
            found.append(([group[tag] for tag in section[0]], [group[tag] for tag in section[1]]))
    if not found:
        return []
    return found + [(alone[at : at + _WHOLE], []) for at in range(0, len(alone), _WHOLE)]


def _units(explainer: Explainer, traits: Traits, inputs: Mask) -> list[Section]:
    """Starts from each output and the tags that explain it, and joins those that have the most tags in common."""
    if len(inputs) <= _WHOLE:
        return [(np.flatnonzero(~inputs).tolist(), np.flatnonzero(inputs).tolist())]
    units: list[tuple[set[int], set[int]]] = []  # outputs, and all tags
    for tag in np.unique(traits.first[~inputs]).tolist():
        pair = set(np.flatnonzero(traits.first == tag).tolist())
        parents = explainer.parents(tag, traits.second | ((explainer.lead[tag] > AHEAD / 4) & ~inputs))
        drivers = explainer.parents(tag, ~inputs)
        needed = {each for each, share in (*parents.items(), *drivers.items()) if share > _NEEDED and not inputs[tag]}
        pumps = explainer.lead[:, tag] * traits.switched * inputs
        if pumps.max() > AHEAD / 2 and not inputs[tag]:
            needed.add(int(pumps.argmax()))
        units.append(({each for each in pair if not inputs[each]}, pair | needed))

    def likeness(pair: tuple[int, int]) -> float:
        one, other = (units[each][1] for each in pair)
        overlap = len(one & other) / (len(one) * len(other)) ** 0.5
        # A delay between two tags is a pipe or a vessel, and so the end of a unit.
        apart = np.abs(explainer.lead[np.ix_(*(list(units[each][0]) for each in pair))]).max() > DELAYED
        if apart or len(one | other) > _WHOLE:
            return _ALIKE * bool(overlap and min(len(one), len(other)) == 2)  # two alone cannot say which is wrong
        return float(overlap)

    while len(units) > 1 and likeness(best := max(combinations(range(len(units)), 2), key=likeness)) >= _ALIKE:
        outputs, tags = units.pop(best[1])
        units[best[0]] = units[best[0]][0] | outputs, units[best[0]][1] | tags
    return [(sorted(outputs), sorted(tags - outputs)) for outputs, tags in units]


def joined(strength: Array, most: int) -> list[list[int]]:
    """Single-linkage clustering, strongest links first, into groups of at most `most` tags."""
    group_of = [[tag] for tag in range(len(strength))]
    ones, others = np.nonzero(np.triu(strength, 1))
    for pair in np.argsort(-strength[ones, others], kind="stable")[: 20 * len(strength)]:
        one, other = group_of[ones[pair]], group_of[others[pair]]
        if one is not other and len(one) + len(other) <= most:
            one += other
            for tag in other:
                group_of[tag] = one
    return sorted({min(group): sorted(group) for group in group_of}.values())
