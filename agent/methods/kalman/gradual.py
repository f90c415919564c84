"""What explains the low-gain views: an offset or a gain error on one suspect, or a change in the process."""

import numpy as np

from agent.diagnosis.interface import Array, Kind, Mask
from agent.methods.kalman.constants import (
    FAST_SCALES,
    RELEASE,
    SIGNATURE_ERROR,
    TEMPERATURE,
    UNEXPLAINED_SLOW,
)
from agent.methods.kalman.design import FILTER_OF_VIEW, LOW_VIEWS, VIEWS, gain_bounds
from agent.methods.kalman.lifecycle import PROCESS, Explanation
from agent.methods.kalman.memory import SectionMemory
from agent.methods.kalman.statistics import Whitened, trust


def explain_views(
    memory: SectionMemory,
    tables: Whitened,
    priors: Array,
    sums: Array | None = None,
    views: Mask = LOW_VIEWS,
    *,
    as_upset: bool = False,
) -> tuple[Explanation, float]:
    """The likeliest explanation, and the strongest of these views' tests over its limit."""
    design, m, n = memory.design, memory.outputs, len(priors)
    evidence, limits = memory.evidence(tables, sums), design.views.limits
    ratios = evidence.tests() / limits * views[:, None]
    strengths = ratios.max(axis=1)
    view, explained = int(strengths.argmax()), evidence.explained
    best, honesty = explained.max(axis=1), design.honesty
    noise = (1 + (evidence.energy - best) / evidence.freedom) / honesty + SIGNATURE_ERROR**2 * best
    shares = strengths**2 / ((strengths**2).sum() + 1e-12)
    odds = ((shares / noise / 2) @ explained).reshape(2, n)
    low, high = gain_bounds(design.tags)
    odds[1] = np.where((low < evidence.sizes[view, n:]) & (evidence.sizes[view, n:] < high), odds[1], -np.inf)
    log_odds = (odds.max(axis=0) + priors) / TEMPERATURE
    log_odds, suspect, age = log_odds - log_odds.max(), int(log_odds.argmax()), int(design.views.scales[view])

    # The process may move all the outputs at once, each by about its own standard deviation.
    factors = memory.weights[view] * trust(memory.weights[view], design.views.usual_weight[view])
    signatures = tables.signatures[view, ..., :m]
    gram = np.einsum("k,kij,kil->jl", factors, signatures, signatures)
    offsets = np.linalg.solve(gram + np.eye(m), evidence.match[view, :m])
    common = float(offsets @ evidence.match[view, :m])
    chance = (m - 1 + 2 * (2 * (m - 1)) ** 0.5) * (1 + (evidence.energy[view] - common) / evidence.freedom)
    surplus = common - explained[view, [suspect, n + suspect]].max() - chance / max(honesty[view], 1)
    no_suspect = ratios[:, 1:].max() < RELEASE * min(strengths[view], 1)
    if as_upset or no_suspect or surplus > UNEXPLAINED_SLOW[suspect >= m] * (common + 1):
        size = float(np.linalg.norm(offsets)) + 1e-12
        direction, variance = np.pad(offsets / size, (0, n - m)), size**2 / (common + 1)
        return Explanation(PROCESS, Kind.UPSET, age, direction, size, variance, log_odds), strengths[view]

    gain = bool(odds[:, suspect].argmax())
    column = view, suspect + n * gain
    size, variance = float(evidence.sizes[column]), float(1 / (honesty[view] * evidence.information[column]))
    kind = Kind.GAIN if gain else Kind.DRIFT
    return Explanation(suspect, kind, age, np.eye(n)[suspect], size, variance, log_odds), strengths[view]


def drop_stale_evidence(memory: SectionMemory, tables: Whitened) -> None:
    """A slow view remembers a change long after it is over. A faster one that would see it, and does not, wins."""
    ratios = memory.ratios(tables)
    for view in np.flatnonzero((memory.design.views.scales > FAST_SCALES[1]) & (ratios > RELEASE)).tolist():
        means = memory.sums[view] / (memory.weights[view, :, None] + 1e-12)
        would_be = memory.ratios(tables, means * memory.weights[..., None])
        faster = (FILTER_OF_VIEW[view] == FILTER_OF_VIEW) & (memory.design.views.scales > 1) & (np.arange(VIEWS) < view)
        if (faster & (would_be > 1) & (ratios < np.minimum(would_be / 2, RELEASE))).any():
            memory.sums[view] = 0
