"""What explains the low-gain views: an offset or a gain error on one suspect, or a change in the process."""

import numpy as np

from agent.compiled import helper, kernel
from agent.diagnosis.interface import Array, Kind
from agent.methods.kalman.constants import (
    FAST_SCALES,
    MISFIT_FREEDOM,
    RELEASE,
    SIGNATURE_ERROR,
    TEMPERATURE,
    UNEXPLAINED_SLOW,
)
from agent.methods.kalman.design import FILTER_OF_VIEW, LOW_1, VIEWS, DesignArrays, is_possible_gain
from agent.methods.kalman.lifecycle import PROCESS, Explanation
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.statistics import Whitened, invert_root, strongest_suspect, whiten


def explain_views(
    memory: SectionMemory,
    tables: Whitened,
    priors: Array,
    sums: Array | None = None,
    before_view: int = VIEWS,
    *,
    as_upset: bool = False,
) -> tuple[Explanation, float]:
    """The likeliest explanation, and the strongest test over its limit, in the low-gain views before `before_view`."""
    design, m, n = memory.design, memory.outputs, len(priors)
    evidence, strengths = memory.evidence(tables, sums)
    seen = evidence.energy, evidence.match, evidence.information, strengths[:before_view]
    odds, offsets = np.zeros(2 * n), np.zeros(n)
    log_odds = priors.astype(float)
    scratch = np.empty((m + 1, m))
    view, suspect, common, upset = _explain(
        design.arrays, memory.all_sums, tables.signatures, *seen, odds, log_odds, offsets, scratch
    )
    age, strength = int(design.views.scales[view]), float(strengths[view])
    if as_upset or upset:
        size = float(np.linalg.norm(offsets)) + 1e-12
        return Explanation(PROCESS, Kind.UPSET, age, offsets / size, size, size**2 / (common + 1), log_odds), strength

    gain = odds[n + suspect] > odds[suspect]
    kind = Kind.GAIN if gain else Kind.DRIFT
    direction = np.zeros(n)
    direction[suspect] = 1
    column = view, suspect + n * gain
    size = float(evidence.match[column] / evidence.information[column])
    variance = float(1 / (design.information_factor[view] * evidence.information[column]))
    return Explanation(suspect, kind, age, direction, size, variance, log_odds), strength


@kernel
def _explain(
    design: DesignArrays,
    sums: Array,
    signatures: Array,
    energy: Array,
    match: Array,
    information: Array,
    strengths: Array,
    odds: Array,
    log_odds: Array,
    offsets: Array,
    scratch: Array,
) -> tuple[int, int, float, bool]:
    """The strongest view, the likeliest suspect, the energy that an upset explains, and whether it is an upset.

    Fills `odds` by hypothesis and the process's `offsets`. `log_odds` holds the priors at first.
    """
    m, n = design.steady.shape[2:]
    freedom = MISFIT_FREEDOM * m
    view = LOW_1
    total = 1e-12
    of_suspects = 0.0
    for each in range(LOW_1, len(strengths)):
        view = each if strengths[each] > strengths[view] else view
        total += strengths[each] ** 2
        of_suspects = strongest_suspect(
            energy[each], match[each], information[each], design.limits[each], m, of_suspects
        )
    for each in range(LOW_1, len(strengths)):
        best = 0.0
        for hypothesis in range(2 * n):
            best = max(best, match[each, hypothesis] ** 2 / information[each, hypothesis])
        noise = (1 + (energy[each] - best) / freedom) / design.information_factor[each] + SIGNATURE_ERROR**2 * best
        weight = strengths[each] ** 2 / total / noise / 2
        for hypothesis in range(2 * n):
            odds[hypothesis] += weight * match[each, hypothesis] ** 2 / information[each, hypothesis]
    suspect = 0
    for tag in range(n):
        if not is_possible_gain(match[view, n + tag] / information[view, n + tag], design.rms[tag]):
            odds[n + tag] = -np.inf
        log_odds[tag] = (max(odds[tag], odds[n + tag]) + log_odds[tag]) / TEMPERATURE
        suspect = tag if log_odds[tag] > log_odds[suspect] else suspect
    most = log_odds[suspect]
    for tag in range(n):
        log_odds[tag] -= most

    common = _common_change(sums[view], design.usual_weight[view], signatures[view], match[view], offsets, scratch)
    chance = (m - 1 + 2 * (2 * (m - 1)) ** 0.5) * (1 + (energy[view] - common) / freedom)
    own = max(
        match[view, suspect] ** 2 / information[view, suspect],
        match[view, n + suspect] ** 2 / information[view, n + suspect],
    )
    surplus = common - own - chance / max(design.information_factor[view], 1.0)
    no_suspect = of_suspects < RELEASE * min(strengths[view], 1.0)
    return view, suspect, common, no_suspect or surplus > UNEXPLAINED_SLOW[int(suspect >= m)] * (common + 1)


@helper
def _common_change(sums: Array, usual: Array, signatures: Array, match: Array, offsets: Array, scratch: Array) -> float:
    """The process may move all the outputs at once, each by about its own standard deviation."""
    m, explained = signatures.shape[1], 0.0
    gram, whitened = scratch[:m], scratch[m]
    for i in range(m):
        for j in range(i + 1):
            gram[i, j] = i == j
            for regime in range(len(sums)):
                factor = 2 * sums[regime, m] / (sums[regime, m] + usual[regime])
                for output in range(m):
                    gram[i, j] += factor * signatures[regime, output, i] * signatures[regime, output, j]
    invert_root(gram)
    for i in range(m):
        whitened[i] = whiten(gram, match, i)
        explained += whitened[i] ** 2
        for j in range(i + 1):
            offsets[j] += gram[i, j] * whitened[i]
    return explained


def without_stale_evidence(memory: SectionMemory, tables: Whitened) -> Array:
    """A slow view remembers a change long after it is over. A faster one that would see it, and does not, wins.

    Gives the views' ratios as they are afterwards.
    """
    ratios, scales, dropped = memory.ratios(tables), memory.design.views.scales, False
    raised = [view for view, ratio in enumerate(ratios.tolist()) if ratio > RELEASE and scales[view] > FAST_SCALES[1]]
    for view in raised:
        means = memory.sums[view] / (memory.weights[view, :, None] + 1e-12)
        would_be = memory.ratios(tables, means * memory.weights[..., None])
        faster = (FILTER_OF_VIEW[view] == FILTER_OF_VIEW) & (scales > 1) & (np.arange(VIEWS) < view)
        if (faster & (would_be > 1) & (ratios < np.minimum(would_be / 2, RELEASE))).any():
            memory.sums[view] = 0
            dropped = True
    return memory.ratios(tables) if dropped else ratios
