"""One section's part of the monitor, and the ways in which a decision rewrites what it remembers."""

from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.screening import WINDOW
from agent.methods.kalman.design import FILTER_OF_VIEW, LOW_64, VIEWS, KalmanDesign, levels
from agent.methods.kalman.monitor import Monitor
from agent.methods.kalman.signatures import step_responses, term_slopes
from agent.methods.kalman.statistics import Evidence, Whitened, weigh

AGES = np.arange(WINDOW)
FAST_VIEWS = np.arange(VIEWS) < LOW_64


@dataclass(frozen=True, eq=False)
class Recent:
    """The last WINDOW samples, newest first."""

    readings: Array  # (samples, suspects), corrected
    residuals: Array  # (samples, 2, outputs), each of its own regime
    weights: Array  # (samples, 2)
    regime: np.ndarray  # (samples,)


class SectionMemory:
    """Its properties are views of the monitor's arrays, and may be written to."""

    def __init__(self, monitor: Monitor, row: int, design: KalmanDesign) -> None:
        self.monitor, self.row, self.design, self.outputs = monitor, row, design, monitor.outputs

    @property
    def sums(self) -> Array:
        """(views, regimes, outputs)."""
        return self.monitor.state["sums"][self.row, ..., : self.outputs]

    @property
    def weights(self) -> Array:
        """(views, regimes)."""
        return self.monitor.state["sums"][self.row, ..., self.outputs]

    @property
    def excess(self) -> Array:
        """(views, regimes, suspects): the sums of how far each was outside the regime's range."""
        return self.monitor.state["sums"][self.row, ..., self.outputs + 1 :]

    @property
    def _order(self) -> np.ndarray:
        return (self.monitor.newest + AGES) % WINDOW

    def recent(self) -> Recent:
        order = self._order
        return Recent(**{name: ring[self.row, order] for name, ring in self.monitor.recent.items()})

    def evidence(self, tables: Whitened, sums: Array | None = None) -> Evidence:
        """By view, for the present sums or for others in their place."""
        sums = self.sums if sums is None else sums
        found = weigh(sums[:, :, None], self.weights[..., None], self.design.views.usual_weight, tables)
        return Evidence(found.energy[:, 0], found.match[:, 0], found.information[:, 0], found.freedom)

    def ratios(self, tables: Whitened, sums: Array | None = None) -> Array:
        """(views,): the strongest test over its limit."""
        return np.asarray((self.evidence(tables, sums).tests() / self.design.views.limits).max(axis=1))

    def start(self, readings: Array) -> None:
        """Takes the plant to be settled at these raw readings. The slow views keep their evidence."""
        monitor, row = self.monitor, self.row
        readings = readings * (1 - monitor.gain[row]) - monitor.offset[row]
        monitor.filter_states[monitor.filters.span(row)] = monitor.filters.settled(row, readings)
        monitor.state["smoothed"][row], monitor.state["movement"][row] = readings[self.outputs :], 0
        monitor.recent["readings"][row], monitor.recent["weights"][row] = readings, 0
        self.sums[FAST_VIEWS] = 0

    def lasting_effect(self, offset: Array, gain: Array) -> Array:
        """What errors on the suspects, had they always been there, would add to the sums."""
        errors = offset + gain * levels(self.design.tags, self.design.regimes.mean)
        effects = (self.design.bank.steady @ errors[:, None, :, None])[..., 0]
        return np.asarray(self.weights[..., None] * effects.swapaxes(0, 1)[FILTER_OF_VIEW])

    def remove_lasting(self, offset: Array, gain: Array, views: Mask | slice = slice(None)) -> None:
        """Takes errors out as if they had always been there."""
        monitor, row, design = self.monitor, self.row, self.design
        self.sums[views] -= self.lasting_effect(offset, gain)[views]
        errors = offset + gain * levels(design.tags, monitor.recent["readings"][row])
        steady = design.bank.steady[monitor.recent["regime"][row]]
        monitor.recent["residuals"][row] -= (steady @ errors[:, None, :, None])[..., 0]
        now = monitor.recent["readings"][row, monitor.newest]
        change = monitor.filters.settled(row, now) - monitor.filters.settled(row, now - errors[monitor.newest])
        monitor.filter_states[monitor.filters.span(row)] -= change
        monitor.state["smoothed"][row] -= errors[monitor.newest, self.outputs :]
        monitor.recent["readings"][row] -= errors

    def recent_effect(self, suspect: int, errors: Array) -> tuple[Array, Array]:
        """What errors on one suspect, (WINDOW,) and newest first, added to the recent residuals and to the sums."""
        recent, rates = self.recent(), 1 / self.design.views.scales
        steps = np.r_[errors - np.r_[errors[1:], 0], np.zeros(WINDOW)]
        responses = step_responses(self.design)[recent.regime, ..., suspect]
        residuals = np.einsum("ta,tafi->tfi", steps[AGES[:, None] + AGES], responses)
        shares = rates * (1 - rates) ** AGES[:, None] * recent.weights[:, FILTER_OF_VIEW]
        sums = np.zeros_like(self.sums)
        np.add.at(sums.swapaxes(0, 1), recent.regime, shares[..., None] * residuals[:, FILTER_OF_VIEW])
        return residuals, sums

    def remove_recent(self, suspect: int, errors: Array) -> None:
        """Takes such errors out, as if the suspect had never carried them."""
        monitor, row, design = self.monitor, self.row, self.design
        residuals, sums = self.recent_effect(suspect, errors)
        self.sums[:] -= sums
        monitor.recent["residuals"][row, self._order] -= residuals
        monitor.recent["readings"][row, self._order, suspect] -= errors
        slopes = term_slopes(design.bank.products, monitor.recent["readings"][row, monitor.newest])[:, suspect]
        pushes = np.trim_zeros(errors[::-1], "f")[:, None] * slopes
        states = [each.state_after(pushes) for each in design.bank.filters]
        monitor.filter_states[monitor.filters.span(row)] -= np.concatenate(states)
        if (at := suspect - self.outputs) >= 0:
            monitor.state["smoothed"][row, at] = monitor.recent["readings"][row, monitor.newest, suspect]
            self.excess[FAST_VIEWS, :, suspect] = 0

    def forget(self, direction: Array, tables: Whitened) -> None:
        """Drops all that errors along `direction`, (suspects,), could have put in each regime's sums."""
        effects = (self.design.bank.signatures @ direction).swapaxes(0, 1)[FILTER_OF_VIEW]
        along, held = ((tables.whitening @ each[..., None])[..., 0] for each in (effects, self.sums))
        sizes = (along * held).sum(axis=-1) / ((along**2).sum(axis=-1) + 1e-6)
        self.sums[:] -= sizes[..., None] * effects
