"""Learns which tags follow each valve, and which keep pace with each measurement, by regression on block means."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from agent.diagnosis.fitting.regression import folds, smooth
from agent.diagnosis.interface import Array, Roles
from agent.diagnosis.loops.blocks import CHUNK, SHUT
from agent.diagnosis.loops.lag import BASELINE, LagWatch
from agent.diagnosis.loops.model import DEPTH, SIZES, LagModel, LoopModel, Seat, ValveModel, Witness
from agent.diagnosis.loops.valve import settling

Term = tuple[str, int]  # a tag, and so many blocks back
Regressor = dict[Term, float]

_FEWEST_BLOCKS = 100
_MOST_SAMPLES = 50_000
_MOST_TERMS = 8
_MUST_LEAVE = 0.95  # of the scatter, for one more term
_COARSEST = 6.0  # percent of travel: a witness with more scatter is none
_FAST = 0.02  # of its reading: a flow meter has less left when a shut valve is judged
_NO_FLOW = 0.15  # of its usual reading: a meter whose line comes lower than this reads zero when the valve is shut
_LEAST_LAG = 3  # periods
_LAG_MARGIN = 2.5  # on the longest lag that the record seems to hold, by how well that fits


def loop_model(values: Mapping[str, Array], roles: Roles, period_s: float) -> LoopModel:
    """`values` are normal running by tag, with each valve's output in percent under the valve's name."""
    values = {tag: each[-_MOST_SAMPLES:] for tag, each in values.items() if np.nanstd(each) > 0}
    ranges = {tag: (float(np.nanmin(each)), float(np.nanmax(each))) for tag, each in values.items()}
    tables = [table for size in SIZES if len(table := _Table(values, size)) >= _FEWEST_BLOCKS]
    measured = [tag for tag in values if tag in roles.outputs or tag in roles.controlled]
    valves = {name: _valve(tables, values, name, measured, roles) for name in roles.valves if name in values}
    moves = [each.moves() for each in tables]
    lags = {tag: _lag(moves, values, tag, roles, period_s, LoopModel(ranges=ranges)) for tag in measured}
    return LoopModel(
        {name: each for name, each in valves.items() if each}, {tag: each for tag, each in lags.items() if each}, ranges
    )


class _Table:
    """The windows of block means in which every tag is good."""

    def __init__(self, values: Mapping[str, Array], size: int) -> None:
        self.size, self.tags, whole = size, list(values), np.column_stack(list(values.values()))
        means = whole[: len(whole) // size * size].reshape(-1, size, len(values)).mean(axis=1)
        windows = sliding_window_view(np.pad(means, ((DEPTH, 0), (0, 0)), constant_values=np.nan), DEPTH, axis=0)
        self._windows = windows[np.isfinite(windows).all(axis=(1, 2))]

    def moves(self) -> "_Table":
        """Less each tag's recent mean, as a `LagWatch` takes it."""
        table = copy.copy(self)
        table._windows = self._windows[1:] - smooth(self._windows, BASELINE)[:-1]
        return table

    def __len__(self) -> int:
        return len(self._windows)

    def column(self, regressor: Regressor) -> Array:
        parts = (
            weight * self._windows[:, self.tags.index(tag), -1 - back] for (tag, back), weight in regressor.items()
        )
        return np.asarray(sum(parts))

    def witness(self, target: Term, given: list[Regressor], offered: list[Regressor], *, of_first: bool) -> Witness:
        """Adds what is `offered` while that helps. The error is in the target's unit, or that `of_first` given."""
        aim, chosen = self.column({target: 1}), list(given)
        offers = [self.column(each) for each in offered]
        columns = [np.ones(len(self)), *map(self.column, given)]
        scatter = _scatter(np.column_stack(columns), aim, of_first)
        while offers and len(chosen) < _MOST_TERMS:
            basis = np.linalg.qr(np.column_stack(columns))[0]
            left = np.column_stack([aim, *offers])
            left -= basis @ (basis.T @ left)
            best = int(((left[:, 0] @ left[:, 1:]) ** 2 / ((left[:, 1:] ** 2).sum(axis=0) + 1e-12)).argmax())
            trial, regressor = [*columns, offers.pop(best)], offered[best]
            offered = [*offered[:best], *offered[best + 1 :]]
            if (less := _scatter(np.column_stack(trial), aim, of_first)) < _MUST_LEAVE * scatter:
                scatter, columns, chosen = less, trial, [*chosen, regressor]
            elif not of_first:
                break
        constant, *slopes = np.linalg.lstsq(np.column_stack(columns), aim)[0].tolist()
        unit = -1 / (slopes[0] or 1e-12) if of_first else 1
        terms = [(*target, unit)]
        for slope, regressor in zip(slopes, chosen, strict=True):
            terms += [(*term, -slope * weight * unit) for term, weight in regressor.items() if weight]
        return Witness(target[0], self.size, tuple(terms), constant * unit, max(scatter, 1e-6 * abs(unit) * aim.std()))


def _scatter(columns: Array, aim: Array, of_first: bool) -> float:
    """Out of fold, and from the largest hundredth of the errors, which a limit must allow for."""
    gram, errors = columns.T @ columns, np.empty(len(aim))
    for fold in folds(len(aim)):
        part = columns[fold]
        slopes = np.linalg.lstsq(gram - part.T @ part, columns.T @ aim - part.T @ aim[fold], rcond=1e-13)[0]
        errors[fold] = (aim[fold] - part @ slopes) / ((slopes[1] or 1e-12) if of_first else 1)
    return max(float(np.quantile(np.abs(errors), 0.99)) / 2.58, float(errors.std()))


def _valve(
    tables: Sequence[_Table], values: Mapping[str, Array], name: str, measured: Sequence[str], roles: Roles
) -> ValveModel | None:
    """Two witnesses if there are, each from its own past, the output and the inputs."""
    drivers = [tag for tag in roles.inputs if tag in values and tag != name]
    ways = {tag: _way(values, name, tag, drivers) for tag in measured}
    limit = min(_COARSEST, float(np.nanstd(values[name])) / 2)

    def witnesses(table: _Table) -> Iterator[Witness]:
        for tag in measured:
            offered = [{(other, back): 1.0} for other in drivers if other != tag for back in (0, 1)]
            # The output has one term, for with two the regression would find the controller instead of the plant.
            forms = ([{(name, 0): now, (name, 1): 1 - now}, {(tag, 1): 1.0}] for now in (1.0, 0.5, 0.0))
            found = (table.witness((tag, 0), given, offered, of_first=True) for given in forms)
            causal = [each for each in found if each.terms[0][2] * ways[tag] < 0 and each.scatter < limit]
            yield from sorted(causal, key=lambda each: each.scatter)[:1]

    def cost(pair: list[Witness]) -> float:
        second = pair[1].scatter if len(pair) > 1 else 2 * _COARSEST
        return (pair[0].scatter + second / 3) * math.pow(pair[0].block, 0.35)

    pairs = [sorted(witnesses(table), key=lambda each: each.scatter)[:2] for table in tables]
    if not (best := min(filter(None, pairs), key=cost, default=None)):
        return None
    seats = (_seat(values, name, place, each) for place, each in enumerate(best))
    return ValveModel(tuple(best), next(filter(None, seats), None))


def _way(values: Mapping[str, Array], valve: str, tag: str, drivers: Sequence[str]) -> float:
    """The sign of the valve's effect, from its past alone. At the same instant, it is the controller that shows."""
    pasts = [values[valve], values[tag], *(values[each] for each in drivers if each != tag)]
    windows = sliding_window_view(np.column_stack(pasts), CHUNK + 1, axis=0)
    windows = windows[np.isfinite(windows).all(axis=(1, 2))]
    columns = np.column_stack(
        [windows[:, :2, :-1].reshape(len(windows), -1), windows[:, 2:, -2], np.ones(len(windows))]
    )
    return float(np.sign(np.linalg.lstsq(columns, windows[:, 1, -1])[0][:CHUNK].sum()))


def _seat(values: Mapping[str, Array], valve: str, place: int, witness: Witness) -> Seat | None:
    """For a witness that follows at once, if the record shows it with the valve shut or it must be a flow."""
    now, before = (sum(w for tag, back, w in witness.terms if (tag, back) == (witness.tag, each)) for each in (0, 1))
    outputs, readings = values[valve], values[witness.tag]
    if max(-before / now, 0) ** settling(witness.block) > _FAST:
        return None
    settled = np.convolve(outputs <= SHUT, np.ones(DEPTH * witness.block))[: len(outputs)] == DEPTH * witness.block
    settled, opened = (each & np.isfinite(readings) for each in (settled, outputs > SHUT))
    if not opened.any():
        return None
    usual, travel = float(readings[opened].mean()), float(outputs[opened].mean())
    if settled.sum() >= CHUNK:
        shut = float(np.median(readings[settled]))
        return Seat(place, shut, (usual - shut) / travel) if usual != shut else None
    flows = usual > 0 and now < 0 and usual + travel / (now + before) < _NO_FLOW * usual
    return Seat(place, 0.0, usual / travel) if flows else None


def _lag(
    tables: Sequence[_Table], values: Mapping[str, Array], tag: str, roles: Roles, period_s: float, known: LoopModel
) -> LagModel | None:
    found = []
    for table in tables:
        offered = [{term: 1.0} for term in product(values, range(DEPTH)) if term[0] not in (tag, *roles.valves)]
        # As above, an output has one term. It is in the present block and the one before, in the same way.
        rate = float(np.quantile(np.abs(table.column({(tag, 0): 0.5, (tag, 2): -0.5})), 0.98))
        for now in (1.0, 0.75, 0.5) if roles.valves else (1.0,):
            outputs = [{(name, 1): now, (name, 2): 1 - now} for name in roles.valves if name in values]
            witness = table.witness((tag, 1), [], [*offered, *outputs], of_first=False)
            if rate > 4 * witness.scatter and len(witness.tags) > 1:
                found.append((table.size * witness.scatter / rate, witness))
    if not found:
        return None
    # Shorter blocks decide sooner.
    least, best = min(found, key=lambda each: max(each[0], _LEAST_LAG / 2) * each[1].block ** 0.5)
    model = LagModel(best, max(_LEAST_LAG, 2 * least) * period_s)
    watch = LagWatch(model, list(values), known.limits(list(values)), period_s)
    whole, seeming = np.column_stack(list(values.values())), 0.0
    for clock in range(CHUNK, len(whole) + 1, CHUNK):
        watch.feed(whole[clock - CHUNK : clock], clock)
        seeming = max(seeming, math.prod(watch.estimate))
    return replace(model, least_s=max(model.least_s, _LAG_MARGIN * seeming))
