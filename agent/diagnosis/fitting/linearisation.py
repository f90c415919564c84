"""A model of equations as the linear methods need it."""

from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement

import numpy as np

from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.fitting.tracking import SETTLING, Tracker
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from plants.equations.dynamics import Dynamics
from plants.linear import LinearModel

_MOST_PAIRS = 8
_LEAST_BEND = 0.02  # of an equation's largest linear term, at one deviation of each tag
_NUDGE = 0.01  # deviations


@dataclass(frozen=True)
class Curvature:
    products: tuple[tuple[int, int], ...] = ()  # of two standardised tags
    effects: Array = field(default_factory=lambda: np.zeros(0))  # (states + outputs, products): more of b, and of d

    def added_to(self, plant: LinearModel) -> LinearModel:
        """With one more input for each product."""
        if not self.products:
            return plant
        assert plant.d is not None
        b, d = np.vsplit(np.hstack([np.vstack([plant.b, plant.d]), self.effects]), [len(plant.a)])
        return replace(plant, b=b, d=d, input_point=np.pad(plant.input_point, (0, len(self.products))))


def linearised(model: SectionModel, values: Array | None = None) -> SectionModel:
    """`equations` become `plant`, and their fault parameters declared faults. Any other model is left as it is."""
    if (equations := model.equations) is None:
        return model
    outputs = model.roles.outputs
    dynamics = Dynamics(equations, outputs, model.roles.inputs, model.period_s)
    x, u = _operating_point(dynamics, values)
    rates = dynamics.linearised_rates(x, u, dynamics.normal)
    measured = dynamics.linearised_measure(x, u, dynamics.normal)
    if not all(np.isfinite(part).all() for part in (*rates, *measured)):
        raise ValueError(
            "equations: they have no finite value or slope at the states' `initial`. Look for a division by zero, "
            "or a sqrt or log of zero or less."
        )
    faults = []
    for index, (name, fault) in enumerate(equations.faults.items()):
        shown = {tag: float(slope) for tag, slope in zip(outputs, measured.p[:, index], strict=True) if slope}
        if not (shown or rates.p[:, index].any()):
            raise ValueError(
                f"equations.faults.{name} has no effect at the operating point, so a linear method cannot see it. "
                "Calibrate on a record in which it would act, or choose a nonlinear `method`."
            )
        faults.append(DeclaredFault(name, fault.unit, outputs=shown, states=rates.p[:, index]))
    return replace(model, equations=None, plant=dynamics.linear_model(x, u), faults=(*faults, *model.faults))


def curvature_of(model: SectionModel, values: Array, training: Training) -> Curvature:
    """The equations' strongest second-order terms, such as a flow times a temperature, which a linear filter can take
    as further inputs. Each state stands as the tag that follows it most closely in the record.
    """
    tracker, tags = Tracker(model, values), len(model.roles.tags)
    dynamics, outputs, scale = tracker.dynamics, len(tracker.noise), training.statistics.scale[:tags]
    followed = [(each, found) for each in tracker.stretches if (found := tracker.follow(each, dynamics.normal))]
    if not followed:
        return Curvature()
    rows = np.concatenate([np.arange(each.first + SETTLING, each.first + len(each.values)) for each, _ in followed])
    readings, states = training.readings[rows, :tags], np.vstack([found.states[SETTLING:] for _, found in followed])
    readings, useful = readings - readings.mean(axis=0), ~np.isin(np.arange(tags), list(training.useless))
    energy, match = (readings**2).sum(axis=0) + 1e-12, (states - states.mean(axis=0)).T @ readings * useful
    closest = (match**2 / energy).argmax(axis=1)[:, None] == np.arange(tags)
    moves = np.vstack([closest * match / energy, np.diag(scale * useful)[outputs:]])  # of x and u, for each tag
    x, u = _operating_point(dynamics, values)

    def slopes(move: Array) -> Array:
        """(states + outputs, tags)."""
        at = x + move[: len(x)], u + move[len(x) :], dynamics.normal
        both = dynamics.linearised_rates(*at), dynamics.linearised_measure(*at)
        return np.asarray(np.vstack([np.hstack([each.x, each.u]) for each in both]) @ moves)

    bends = np.stack([slopes(_NUDGE * each) - slopes(-_NUDGE * each) for each in moves.T], axis=2) / (2 * _NUDGE)
    bends = np.nan_to_num(bends, posinf=0, neginf=0) * (1 - np.eye(tags) / 2)
    bends[len(x) :, :outputs] = bends[len(x) :, :, :outputs] = 0  # no reading may predict itself
    share = (np.abs(bends) / (np.abs(slopes(0 * moves[:, 0])).max(axis=1)[:, None, None] + 1e-300)).max(axis=0)
    pairs = sorted(combinations_with_replacement(range(tags), 2), key=lambda pair: -share[pair])
    pairs = [pair for pair in pairs[:_MOST_PAIRS] if share[pair] > _LEAST_BEND]
    return Curvature(tuple(pairs), np.array([bends[:, one, other] for one, other in pairs]).T)


def _operating_point(dynamics: Dynamics, values: Array | None) -> tuple[Array, Array]:
    """The steady state of the mean inputs in `values`, (samples, tags), and those inputs.

    Where there is none, as for a level that only its loop holds, it is the states' `initial` at the nominal inputs.
    """
    u = dynamics.nominal
    if values is not None and np.isfinite(inputs := values[:, len(dynamics.outputs) :]).any(axis=0).all():
        u = np.nanmean(inputs, axis=0)
    try:
        x = dynamics.steady_state(u, dynamics.normal)
    except ValueError:
        x, u = dynamics.initial, dynamics.nominal
    return x, u
