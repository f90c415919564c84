"""Names a fault from the reconstruction-based contributions of each suspect to the index of the corrections."""

import numpy as np

from agent.diagnosis.certainty import certainty_of, shortlist
from agent.diagnosis.interface import Array, Diagnosis, Kind
from agent.diagnosis.theory.contributions import reconstruct
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.signatures import AGES

_UNEXPLAINED = 0.05  # of the index, allowed besides its limit, since the directions are only linearised
_SECOND_EVENT = 0.01  # the prior odds that something else has happened since the alarm began


def isolate(
    design: SlidingModeDesign, means: Array, metric: Array, directions: Array, proven: str, age: int
) -> Diagnosis:
    """weight = exp(RBC / 2) prior(f) / sqrt(d' M d), summed over ages: the evidence for each suspect.

    `directions` is (ages, suspects, means). The prior is Cauchy, scaled by the suspect's typical size, so it decides
    only between suspects that the corrections cannot tell apart. `age` counts the samples since the index passed its
    limit, and `proven` is the last suspect to be definite since then: onsets can differ where lasting traces do not.
    """
    # A fault that has just ended leaves a fading trace, which must not be blamed on something else.
    ended = directions[-1] - directions
    ended[:, [name in design.roles.outputs for name in design.suspects]] = 0.0
    fit = reconstruct(means, metric, np.concatenate([directions, ended]))
    possible = (fit.information > 0) & (fit.sizes >= design.least_size) & (fit.sizes <= design.most_size)
    index = means @ metric @ means
    possible &= index - fit.contributions <= design.limit**2 + _UNEXPLAINED * index
    if not possible.any():
        return Diagnosis.upset(age)

    error = 1 / np.sqrt(np.where(possible, fit.information, 1.0))
    width = design.typical_size + error
    # What is left unexplained beyond noise is the model's error, and makes every fit less sure.
    inflation = max(1.0, (index - fit.contributions[possible].max()) / len(means))
    evidence = fit.contributions / (2 * inflation) + np.log(error / width) - np.log1p((fit.sizes / width) ** 2)
    weights = np.exp(np.where(possible, evidence - evidence[possible].max(), -np.inf))
    weights[np.concatenate([min(age, AGES[-1]) > AGES, age <= AGES])] *= _SECOND_EVENT
    weights[len(AGES) :] *= _SECOND_EVENT
    weights[:, [name != proven for name in design.suspects]] *= _SECOND_EVENT
    named, chances = shortlist(weights.sum(axis=0) / weights.sum())
    first = named[0]
    share = weights[:, first] / weights[:, first].sum()
    size = share @ fit.sizes[:, first]
    return Diagnosis(
        tuple(design.suspects[each] for each in named),
        tuple(chances),
        certainty_of(chances[0]),
        Kind.BIAS if first < len(design.roles.tags) else Kind.PROCESS,
        age,
        float(size),
        float(np.sqrt(share @ (inflation * error[:, first] ** 2 + (fit.sizes[:, first] - size) ** 2))),
    )
