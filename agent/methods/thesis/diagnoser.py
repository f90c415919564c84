"""The baseline: Bell's decision rule (6.5.3-6.5.5), on single innovations and steady signatures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from agent.diagnosis.certainty import certainty_of
from agent.diagnosis.interface import Array, Certainty, Diagnosis, Kind, Sample, State, Verdicts
from agent.methods.thesis.design import ThesisDesign
from agent.methods.thesis.filter import ConstantGainFilter
from agent.methods.thesis.projection import projection_test


def decide(llr: Array, thresholds: Array) -> tuple[Certainty, list[int]]:
    """The certainty and the suspects, likeliest first, once some statistic is over its threshold.

    The largest statistic names the suspect, if it is over its own threshold; otherwise the fault is unknown.
    The decision is definite if it also leads every other significant statistic by that threshold.
    """
    order = np.argsort(-llr, kind="stable")
    best = order[0]
    if llr[best] <= thresholds[best]:
        return Certainty.UNKNOWN, []
    suspects = [int(tag) for tag in order if llr[tag] > thresholds[tag] and llr[best] - llr[tag] <= thresholds[best]]
    return certainty_of(1.0, contested=len(suspects) > 1), suspects


class ThesisDiagnoser:
    """Adds to the rule only what live data needs: gaps."""

    def __init__(self, designs: Sequence[ThesisDesign]) -> None:
        self._tags = [design.roles.tags for design in designs]
        self._outputs = len(designs[0].roles.outputs)
        self._point = np.stack([design.point for design in designs])
        self._thresholds = np.stack([design.thresholds for design in designs])
        self._input_range = np.stack([design.input_range for design in designs], axis=1)
        self._tests = projection_test(
            np.stack([design.signatures for design in designs]), np.stack([design.covariances for design in designs])
        )
        self._filter = ConstantGainFilter(
            [design.system for design in designs],
            [design.gain for design in designs],
            [design.settling for design in designs],
            spare=np.isfinite(self._thresholds[:, :-1].min(axis=2)),
        )
        self._biased_for = np.zeros(len(designs), np.int64)  # samples in a row with a statistic over its threshold

    def step(self, sample: Sample) -> Verdicts:
        filtered = self._filter.step(sample.values - self._point, sample.suspended)
        case = np.arange(len(self._tags)), filtered.left_out
        tests = self._tests.select(*case)
        thresholds = self._thresholds[case]
        sizes, llr = tests.apply(filtered.innovation)
        score = np.where(filtered.ready, (llr / thresholds).max(axis=1), 0.0)
        self._biased_for = (self._biased_for + 1) * (score > 1)

        state = np.where(filtered.ready, State.OK, State.STARTING).astype(np.int8)
        state[filtered.blind] = State.NO_DATA
        state[score > 1] = State.FAULT
        state[sample.suspended] = State.SUSPENDED
        evidence = (llr, thresholds, sizes, tests.size_error, sample.values)
        diagnoses = {
            section: (self._bias(section, *(array[section] for array in evidence)),)
            for section in np.flatnonzero(state == State.FAULT).tolist()
        }

        expected = np.full_like(self._point, np.nan)
        expected[:, : self._outputs] = filtered.predicted + self._point[:, : self._outputs]
        withheld = np.pad(filtered.withheld, ((0, 0), (0, self._point.shape[1] - self._outputs)))
        expected[withheld] = np.nan
        inputs = sample.values[:, self._outputs :]
        lowest, highest = self._input_range
        return Verdicts(
            state=state,
            diagnoses=diagnoses,
            score=score,
            expected=expected,
            unchecked=np.isinf(thresholds) | ~filtered.ready[:, None] | np.isnan(sample.values),
            spikes=np.zeros_like(withheld),
            withheld=withheld,
            extrapolating=((inputs < lowest) | (inputs > highest)).any(axis=1),
        )

    def _bias(
        self, section: int, llr: Array, thresholds: Array, sizes: Array, errors: Array, values: Array
    ) -> Diagnosis:
        certainty, suspects = decide(llr, thresholds)
        age = int(self._biased_for[section]) - 1
        if not suspects:
            return Diagnosis.upset(age)
        best = suspects[0]
        likelihoods = np.exp((llr[suspects] - llr[best]) / 2)
        return Diagnosis(
            suspects=tuple(self._tags[section][tag] for tag in suspects),
            probabilities=tuple((likelihoods / likelihoods.sum()).tolist()),
            certainty=certainty,
            kind=Kind.BIAS,
            age=age,
            size=float(sizes[best]),
            size_error=float(errors[best]),
            corrected=float(values[best] - sizes[best]),
        )

    def save(self, section: int) -> dict[str, Any]:
        return {**self._filter.save(section), "runs": [int(self._biased_for[section])]}

    def restore(self, section: int, saved: Mapping[str, Any]) -> None:
        self._filter.restore(section, saved)
        self._biased_for[section] = saved["runs"][-1]

    def recall(self, section: int, saved: Mapping[str, Any], standing: Sequence[Diagnosis]) -> None:
        """This method remembers no fault: it tests each sample against the model alone."""
        self._filter.restart(section)


DIAGNOSER = ThesisDiagnoser
