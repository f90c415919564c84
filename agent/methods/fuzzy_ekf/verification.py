"""Tests hypotheses by estimating their faults, within bounds, over a window of samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from agent.diagnosis.interface import Array
from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.nonlinear.window import estimate_window, simulate_window, unknown_state

WINDOW = 50
_MOST_FITS = 6  # of single faults, and of pairs, in one verification
FIRING = 0.1  # a weaker rule proposes nothing


@dataclass(frozen=True)
class HypothesisFit:
    faults: tuple[int, ...]  # indices of suspects
    cost: float
    misfit: float  # the rms error, in units of the noise
    state: Array  # at the window's first sample
    sizes: Array  # (suspects,)
    errors: Array  # (suspects,)


class FaultWindow:
    """`outputs` and `inputs` have a row for each sample. `state` is a guess at the first, and `scale` a large fault."""

    def __init__(
        self, system: Augmented, outputs: Array, inputs: Array, state: Array, noise: Array, scale: Array
    ) -> None:
        self._system, self._outputs, self._inputs, self._noise = system, outputs, inputs, noise
        self._states = len(system.dynamics.states)
        self._prior = np.concatenate([state[: self._states], np.zeros(len(scale))])
        self._deviation = np.concatenate([unknown_state(system.dynamics), scale])
        self._read = ~np.isnan(outputs)

    def fit(self, faults: tuple[int, ...], start: Array | None = None) -> HypothesisFit:
        deviation = np.zeros(len(self._prior))
        count = self._states
        free = self._free(faults)
        deviation[free] = self._deviation[free]
        found = estimate_window(self._system, self._outputs, self._inputs, self._prior, deviation, self._noise, start)
        misfit = np.sqrt(found.cost / max(int(self._read.sum()), 1))
        sizes = (found.state - self._prior)[count:]
        return HypothesisFit(faults, found.cost, float(misfit), found.state, sizes, found.errors[count:])

    def screen(self, around: HypothesisFit, hypotheses: Sequence[tuple[int, ...]]) -> Array:
        """The cost of each hypothesis, with the model linearised about a fit: one simulation serves them all."""
        predicted, sensitivity = simulate_window(self._system, around.state, self._inputs)
        errors = self._outputs - predicted + sensitivity @ (around.state - self._prior)
        target = (errors / self._noise)[self._read]
        slopes = (sensitivity * self._deviation / self._noise[:, None])[self._read]
        curvature = slopes.T @ slopes + np.eye(len(self._prior))
        pull = slopes.T @ target
        if not (np.isfinite(curvature).all() and np.isfinite(pull).all()):
            return np.full(len(hypotheses), np.inf)
        frees = (self._free(each) for each in hypotheses)
        return np.array([target @ target - pull[f] @ np.linalg.solve(curvature[np.ix_(f, f)], pull[f]) for f in frees])

    def _free(self, faults: tuple[int, ...]) -> list[int]:
        count = self._states
        return [*range(count), *(count + each for each in faults)]


def verify(window: FaultWindow, strengths: Array, misfit_limit: float, gain_limit: float) -> list[HypothesisFit]:
    """The hypotheses that explain the window about equally well, the best first. Empty if nothing explains it.

    The first has no faults if the sound model will do. Each further fault must lower the cost by `gain_limit`.
    `strengths` are those of `RuleBase`. Suspects whose rules fire are fitted alone, the strongest first. Those whose
    rules would fire but for larger residuals are tried in pairs. No other is ever named.
    """
    sound = window.fit(())
    alone, with_another = strengths
    order = np.argsort(-alone, kind="stable").tolist()
    proposed, admitted = ([each for each in order if row[each] >= FIRING] for row in (alone, with_another))
    fits = [window.fit((each,), sound.state) for each in proposed[:_MOST_FITS]]
    if not _best([sound, *fits]).misfit <= misfit_limit or len(proposed) > _MOST_FITS:
        fits += _promising(window, _best([sound, *fits]), [(each,) for each in admitted], fits, gain_limit, gain_limit)
    pairs: list[tuple[int, ...]] = list(combinations(sorted(admitted), 2))
    doubles = _promising(window, _best([sound, *fits]), pairs, [], -gain_limit, gain_limit)
    if doubles:
        # A pair must not win only because it went on from where a single fault's search ran out of passes.
        fits += [window.fit((each,), _best(doubles).state) for each in _best(doubles).faults]
    chosen = fits if fits and _best(fits).cost < sound.cost - gain_limit else [sound]
    if doubles and _best(doubles).cost < _best([sound, *fits]).cost - gain_limit:
        chosen = doubles
    leader = _best(chosen)
    if not leader.misfit <= misfit_limit:
        return []
    return sorted((each for each in chosen if each.cost < leader.cost + gain_limit), key=lambda each: each.cost)


def _promising(
    window: FaultWindow,
    leader: HypothesisFit,
    hypotheses: list[tuple[int, ...]],
    done: list[HypothesisFit],
    slack: float,
    tie: float,
) -> list[HypothesisFit]:
    """Fits those that may cost less than the leader plus `slack`, and are within `tie` of the best of them."""
    if not hypotheses or not np.isfinite(leader.cost):
        return []
    costs = window.screen(leader, hypotheses)
    tried = {each.faults for each in done}
    bar = min(leader.cost + slack, costs.min() + tie + (leader.cost - costs.min()) / 10)
    ranked = [hypotheses[index] for index in np.argsort(costs, kind="stable") if costs[index] < bar]
    return [window.fit(each, leader.state) for each in ranked[:_MOST_FITS] if each not in tried]


def _best(fits: list[HypothesisFit]) -> HypothesisFit:
    return min(fits, key=lambda each: each.cost)
