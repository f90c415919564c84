"""The part of the cycle that only multiplies: filters, views and tests for all sections at once."""

from collections.abc import Callable, Sequence

import numpy as np

from agent.diagnosis.arrays import stack
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import WINDOW
from agent.methods.kalman import statistics
from agent.methods.kalman.design import AVERAGING, SCALES, VIEWS, KalmanDesign
from agent.methods.kalman.filter_array import FilterArray
from agent.methods.kalman.signatures import Signatures, steady_signatures
from agent.methods.kalman.statistics import MODEL_ERROR, apply, lengths

FULL_MEMORY = 4 * max(SCALES)
_STRAIN_MEMORY = 32  # samples
_MOST_DOUBT = 0.5  # of the limits: an upset also leaves the training range, and must not hide itself by that
_SUBSTITUTE_LIMIT = 100.0


class Monitor:
    """Every array has a leading axis of sections, and every reading is standardised."""

    SAVED = ("averages", "smoothed", "moves", "activity", "allowance", "age", "remembered", "strain", "last")

    def __init__(self, designs: Sequence[KalmanDesign]) -> None:
        def each(part: Callable[[KalmanDesign], Array]) -> Array:
            parts = {design: part(design) for design in dict.fromkeys(designs)}
            return stack([parts[design] for design in designs])

        def zeros(*shape: int) -> Array:
            return np.zeros((len(designs), *shape), order="F")

        self.designs, self.filters = designs, FilterArray(designs)
        self.outputs, self.tags = len(designs[0].roles.outputs), len(designs[0].suspects)
        inputs = self.tags - self.outputs
        self._low, self._high = each(lambda d: d.habits.low), each(lambda d: d.habits.high)
        self._widening, self._cap = each(lambda d: d.tests.activity_slopes), each(lambda d: d.tests.activity_cap)
        self._decay = each(lambda d: d.margins.decay)
        self.warm_up = np.array([design.margins.warm_up for design in designs])
        self.limits = each(lambda d: d.tests.limits)
        self._most_doubt = _MOST_DOUBT * self.limits[..., 0]
        self.steady = each(lambda d: steady_signatures(d.bank, self.tags))
        self.whitening = each(lambda d: d.tests.whitening)
        self._units = each(lambda d: statistics.unit_directions(d.tests.whitening, d.tests.directions))
        self._doubt_weights = np.asfortranarray(
            (MODEL_ERROR * lengths(self.steady @ self.whitening.swapaxes(2, 3))) ** 2
        )
        self._loss = zeros(VIEWS) + 1
        first = self.whitening[:, 0]
        self._to_expected = np.linalg.pinv(first @ each(lambda d: d.system.feed_corner(self.outputs))) @ first

        self.averages, self.allowance = zeros(VIEWS, self.outputs), zeros(VIEWS)
        self.smoothed, self.moves, self.activity = zeros(inputs), zeros(inputs), zeros(VIEWS, inputs)
        self.age = np.zeros(len(designs), dtype=int)  # samples since the last start
        self.remembered = np.zeros(len(designs), dtype=int)  # samples in the averages and the history
        self.strain = zeros(self.tags)  # the recent excess: a plant outlasts its inputs' excursions
        self.last = zeros(self.tags)
        self._history = zeros(self.outputs, WINDOW).swapaxes(1, 2)
        self._newest = 0

        self.residuals = zeros(2, self.outputs)
        self.excess = zeros(self.tags)  # beyond the training range
        self.slopes = zeros(inputs)  # per sample, of inputs that move faster than they did in training
        self.ratios = zeros(VIEWS)  # each view's strongest test over its bound
        self._factor, self._margin = zeros(VIEWS, 1) + 1, zeros(VIEWS, 1)  # bound = limit factor + margin

    def advance(self, readings: Array, missing: Mask) -> None:
        """Step on one sample. What `readings` holds for a missing tag is never used."""
        if missing.any() or not self.age.all():
            readings = self._complete(readings, missing)
        self.residuals, self.last = self.filters.step(readings), readings
        self.age += 1
        self._average(self.age > self.warm_up)
        self._follow_inputs(readings[:, self.outputs :])
        self.excess = np.abs(readings - np.minimum(np.maximum(readings, self._low), self._high))
        self.strain += (self.excess - self.strain) * (1 / _STRAIN_MEMORY)
        if not self._newest:  # a value left to decay ends among the subnormal numbers, which are many times slower
            for decaying in (self.allowance, self.moves, self.activity, self.strain):
                decaying *= decaying > 1e-30
        self.test(slice(None))

    def test(self, rows: slice) -> None:
        activity = np.einsum("svi,svi->sv", self._widening[rows], self.activity[rows])
        self._factor[rows, :, 0] = np.sqrt(1 + activity) * self._loss[rows]
        doubt = np.sqrt(apply(self._doubt_weights[rows], np.maximum(self.excess[rows], self.strain[rows]) ** 2))
        self._margin[rows, :, 0] = self.allowance[rows] + np.minimum(doubt, self._most_doubt[rows])
        self.ratios[rows] = self.ratios_of(rows, self.averages[rows])

    def bounds(self, rows: slice | int) -> Array:
        """The limits, as widened for this sample."""
        bounds: Array = self.limits[rows] * self._factor[rows]
        bounds += self._margin[rows]
        return bounds

    def ratios_of(self, rows: slice, averages: Array) -> Array:
        """sqrt(r' V^-1 r), and |d' V^-1 r| / sqrt(d' V^-1 d) per tag: the largest over its bound, for each view.

        The square of the first is the chi-squared statistic; the square of each other is twice that tag's LLR.
        """
        whitened, bounds = apply(self.whitening[rows], averages), self.bounds(rows)
        along = apply(self._units[rows], whitened)
        np.abs(along, out=along)
        along /= bounds[..., 1:]
        return np.asarray(np.maximum(along.max(axis=-1), lengths(whitened) / bounds[..., 0]))

    def history(self, row: int) -> Array:
        """High-gain residuals, newest first."""
        return np.concatenate([self._history[row, self._newest :], self._history[row, : self._newest]])

    def set_history(self, row: int, history: Array) -> None:
        self._history[row] = np.roll(history, self._newest, axis=0)

    def retract(self, row: int, signatures: Signatures, tag: int, profile: Array) -> None:
        """Make the section's memory what it would be had the tag never carried this bias."""
        self.filters.state(row)[:] -= profile @ signatures.state[tag]
        self.averages[row] -= np.tensordot(profile, signatures.views[tag], 1)
        self.set_history(row, self.history(row) - np.tensordot(profile, signatures.history[tag], 1))
        self.last[row, tag] -= profile[0]
        self.excess[row, tag] = self.strain[row, tag] = 0
        self.test(slice(row, row + 1))

    def allow_for(self, row: int, tag: int, size: float) -> None:
        """Give way for a while to the part of a change's effect that the model gets wrong."""
        reach = lengths(apply(self.whitening[row], self.designs[row].tests.directions[:, tag]))
        self.allowance[row] = np.maximum(self.allowance[row], MODEL_ERROR * abs(size) * reach)

    def ignore(self, row: int, tags: Sequence[int]) -> None:
        """Make the section's tests blind to these tags, and to no others."""
        design = self.designs[row]
        if len(tags) >= len(design.roles.tags):  # as when a link drops, for many sections at once
            self.whitening[row] = self._units[row] = 0
            return
        self.whitening[row] = statistics.blind_to(design.tests.whitening, self.steady[row][:, list(tags)])
        self._units[row] = statistics.unit_directions(self.whitening[row], design.tests.directions)
        self._loss[row] = 1 + (design.margins.loss[list(tags)] - 1).sum(axis=0)

    def forget(self, row: int) -> None:
        """Drop the evidence gathered so far, and keep the filters running."""
        self.averages[row] = self._history[row] = self.remembered[row] = 0

    def unwind(self, row: int) -> None:
        """Slow averages remember a large upset long after it is over. Let the faster ones overrule them."""
        rows = slice(row, row + 1)
        for slower in np.flatnonzero(1 / SCALES[1] > AVERAGING).tolist():
            remembered = self.averages[rows].copy()
            remembered[0, slower - 1] = remembered[0, slower]
            if self.ratios[row, slower - 1] < 1 < self.ratios_of(rows, remembered)[0, slower - 1]:
                self.averages[row, slower] = self.averages[row, slower - 1]
                self.test(rows)

    def backfill(self, row: int, history: Array, averages: Array) -> None:
        """Add what the section would remember, had it always been running."""
        self.set_history(row, self.history(row) + history)
        self.averages[row] += averages
        self.remembered[row] += FULL_MEMORY
        self.test(slice(row, row + 1))

    def sensitivity(self, row: int) -> Array:
        """Per tag, the share of its best test's sensitivity that is left while tags are ignored."""
        tests = self.designs[row].tests
        full = lengths(tests.directions @ tests.whitening.swapaxes(1, 2)) / tests.limits[:, 1:]
        left = lengths(tests.directions @ self.whitening[row].swapaxes(1, 2)) / tests.limits[:, 1:]
        return np.asarray((left / self._loss[row][:, None]).max(axis=0) / np.maximum(full.max(axis=0), 1e-9))

    def _average(self, warm: Mask) -> None:
        by_scale = self.averages.reshape((len(warm), len(SCALES), 2, self.outputs), order="F")
        change = np.subtract(self.residuals[:, None], by_scale, order="F")
        change *= AVERAGING[: len(SCALES), None, None]
        if warm.all():
            self.allowance *= self._decay
        else:
            change[~warm] = 0
            self.allowance[warm] *= self._decay[warm]
        by_scale += change
        self.remembered += warm
        self._newest = (self._newest - 1) % WINDOW
        self._history[:, self._newest] = self.averages[:, 0]

    def _follow_inputs(self, inputs: Array) -> None:
        departure = inputs - self.smoothed
        change, squared = statistics.INPUT_SMOOTHING * departure, departure * departure
        self.smoothed += change
        self.slopes = change * (squared > 2 * self._cap)
        self.moves = np.maximum(np.minimum(squared, self._cap), statistics.ACTIVITY_DECAY * self.moves)
        change = np.subtract(self.moves[:, None], self.activity, order="F")
        change *= AVERAGING[:, None]
        self.activity += change

    def _complete(self, readings: Array, missing: Mask) -> Array:
        """Hold lost inputs, start the sections that are due to, and estimate lost outputs."""
        readings = np.asfortranarray(np.where(missing, self.last, readings))
        lost = missing[:, : self.outputs]
        for row in np.flatnonzero((self.age == 0) & ~lost.all(axis=1)).tolist():
            self._start(row, readings)
        for row in np.flatnonzero(lost.any(axis=1) & ~lost.all(axis=1)).tolist():
            self._substitute(row, readings, np.flatnonzero(lost[row]))
        # One late answer blanks every section at once. Taken one by one, they would make the next cycle late too.
        if (blank := lost.all(axis=1) & (self.age > 0)).any():
            innovations = self.filters.trial(readings)[1][blank, 0]
            expected = readings[blank, : self.outputs] - (self._to_expected[blank] @ innovations[..., None])[..., 0]
            readings[blank, : self.outputs] = np.clip(expected, -_SUBSTITUTE_LIMIT, _SUBSTITUTE_LIMIT)
        return readings

    def _start(self, row: int, readings: Array) -> None:
        design = self.designs[row]
        self.filters.state(row)[:] = design.bank.settled @ self.filters.terms(row, readings[row])
        self.smoothed[row] = readings[row, self.outputs :]
        self.moves[row] = self.activity[row] = 0
        self.allowance[row] = design.margins.start_allowance
        self.forget(row)

    def _substitute(self, row: int, readings: Array, lost: np.ndarray) -> None:
        """Give lost outputs their expected value, given the past and the other outputs."""
        design = self.designs[row]
        state, terms = self.filters.state(row), self.filters.terms(row, readings[row])
        innovation = design.bank.read[: self.outputs] @ state + design.bank.feed[: self.outputs] @ terms
        whitening = design.tests.whitening[0]
        effect = whitening @ design.bank.feed[: self.outputs, lost]
        expected = readings[row, lost] - np.linalg.lstsq(effect, whitening @ innovation, rcond=None)[0]
        # The filter was not designed to run on its own guesses, so they are kept from running away.
        readings[row, lost] = np.clip(expected, -_SUBSTITUTE_LIMIT, _SUBSTITUTE_LIMIT)
