"""Runs a section's learned model on its instruments, which may be other than the model's own tags."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from agent.diagnosis.interface import (
    AdjustableDiagnoser,
    Array,
    Diagnoser,
    DiagnosesBySample,
    Sample,
    State,
    VerdictBlock,
    advance,
)
from agent.diagnosis.known import quantities
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.kinds import HOUR_S
from agent.diagnosis.known.loop_watch import Watched

_OK, _FAULT = State.OK.value, State.FAULT.value


class LearnedPart:
    """Without a `learned` diagnoser, it checks nothing."""

    def __init__(self, designs: Sequence[KnownDesign], learned: Diagnoser | None) -> None:
        self._designs, self._learned, first = designs, learned, designs[0]
        tags, self._names = first.roles.tags, first.learned.roles.tags if first.learned else ()
        # Which instruments each of the learned model's tags is, and which it is worked out from.
        shape = len(self._names), len(tags)  # either may be 0
        self.same = np.array([[name == tag for tag in tags] for name in self._names], bool).reshape(shape)
        self.uses = np.array([np.isin(tags, first.knowledge.behind(name)) for name in self._names]).reshape(shape)
        self._gates = np.array([_formula_tolerances(each) for each in designs]).reshape(len(designs), 2, -1)

    def advance(
        self, samples: Sample, readings: Array, watched: Watched | None
    ) -> tuple[VerdictBlock, DiagnosesBySample]:
        """The learned model's verdicts on the instruments, with `fault` as `ok`, and its diagnoses as they are."""
        shape, none = readings.shape, np.zeros(readings.shape, bool)
        state, score = np.full(shape[:2], State.NO_DATA, np.int8), np.full(shape[:2], np.nan)
        block = VerdictBlock(
            state, {}, score, np.full(shape, np.nan), ~none, none, np.zeros(shape[:2], bool), np.ones(shape)
        )
        if self._learned is None:
            return block, {}
        theirs, ours = self.same.nonzero()
        values = quantities.of_tags(self._designs[0], self._names, watched.given(readings) if watched else readings)
        heeded = np.broadcast_to(np.add(samples.tolerance, samples.share), shape[1:]).any(axis=1, keepdims=True)
        least, share = (
            np.broadcast_to(each, shape[1:]) @ self.same.T + gate * heeded
            for each, gate in zip((samples.tolerance, samples.share), self._gates.swapaxes(0, 1), strict=True)
        )
        loose = watched.loose @ self.uses.T if watched else None
        out_of_range = samples.out_of_range @ self.same.T
        given = Sample(
            values, out_of_range, samples.suspended, samples.learning, least, share, loose, turn=samples.turn
        )
        own = _in_stretches(self._learned, given, watched.void if watched else {})
        state[:], score[:], block.extrapolating[:] = (
            np.where(own.state == _FAULT, _OK, own.state),
            own.score,
            own.extrapolating,
        )
        block.unchecked[:], block.spikes[..., ours] = ~(~own.unchecked @ self.uses), own.spikes[..., theirs]
        per_reading = np.where(
            np.isin(self._designs[0].roles.tags, self._designs[0].knowledge.counters),
            self._designs[0].period_s / HOUR_S,
            1,
        )
        block.expected[..., ours] = samples.values[..., ours] + (own.expected - values)[..., theirs] * per_reading[ours]
        if own.coarsening is not None and block.coarsening is not None:
            block.coarsening[..., ours] = own.coarsening[..., theirs]
        return block, own.diagnoses


def _in_stretches(learned: Diagnoser, samples: Sample, void: Mapping[int, Mapping[int, set[str]]]) -> VerdictBlock:
    """`void` has, by sample and section, the suspects whose faults end before it."""
    blocks = []
    for start, stop in pairwise(sorted({0, *void, len(samples.values)})):
        if isinstance(learned, AdjustableDiagnoser):
            for row, names in void.get(start, {}).items():
                learned.renew(row, names)
        blocks.append(advance(learned, samples.at(slice(start, stop))))
    return VerdictBlock.joined(blocks)


def _formula_tolerances(design: KnownDesign) -> Array:
    """(2, learned tags). A formula without its own has the most that its instruments can make up."""
    known = design.knowledge
    least, share = np.array([known.tolerances.get(tag, (0, 0)) for tag in design.roles.tags], float).reshape(-1, 2).T
    usual = np.maximum(least, share * np.abs(design.centres))
    found = [
        known.tolerances.get(name) or (np.nansum(np.abs(design.slopes(name, design.centres)) * usual), 0)
        if name in known.formulas
        else (0, 0)
        for name in (design.learned.roles.tags if design.learned else ())
    ]
    return np.array(found, float).reshape(-1, 2).T
