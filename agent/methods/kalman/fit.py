"""From a model and a normal record to a finished design."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.gains import choose_gains
from agent.diagnosis.fitting.linearisation import linearised
from agent.diagnosis.fitting.training import Training, likely_products, prepare
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.kalman import constants as c
from agent.methods.kalman.bank import FilterPair, FittedBank, from_model, identify
from agent.methods.kalman.clustering import Movement, find_regimes
from agent.methods.kalman.design import LOW_GAIN, KalmanDesign
from agent.methods.kalman.filter_array import Products
from agent.methods.kalman.measurement import measured_design
from agent.methods.kalman.notes import design_notes
from agent.methods.kalman.recalibration import no_sharper, rebased, with_unvisited
from agent.methods.kalman.signatures import fault_scales, rescaled

_MOST_TERMS = 48  # per regression


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[KalmanDesign, list[str]]:
    """Uses the model's plant or equations if it has them. Else it keeps the filters fitted before, or fits them."""
    linear = linearised(model, values)
    earlier = next((design for design in model.designs.values() if isinstance(design, KalmanDesign)), None)
    earlier = earlier if linear.plant is None else None
    training = prepare(values, model.roles, len(linear.faults), earlier.tags if earlier else None)
    movement = Movement.of(training, earlier.weighting.most_movement if earlier else None)
    if earlier:
        bank, visited, training = rebased(earlier, linear, training, movement)
        bank, training = _with_faults_standardised(bank, training, None if visited.all() else earlier)
        design, residuals = measured_design(linear, training, movement, bank)
        design, notes = with_unvisited(design, earlier, visited)
    else:
        training = _without_faint_inputs(training, movement)
        bank, notes = _fitted_bank(model, training, movement, progress)
        bank, training = _with_faults_standardised(bank, training)
        design, residuals = measured_design(linear, training, movement, bank, model.equations is not None)
    progress(1)
    notes += design_notes(design, training, residuals, model.period_s, model.false_alarm_interval_s)
    return design, training.notes + notes


def relearn(model: SectionModel, values: Array, earlier: KalmanDesign) -> Iterator[tuple[KalmanDesign, list[str]]]:
    """First only the baselines move, which keeps all that a long record once showed. Then the filters are made anew."""
    training = prepare(values, model.roles, len(earlier.faults), earlier.tags)
    movement = Movement.of(training, earlier.weighting.most_movement)
    linear = linearised(model, values)
    bank, visited, training = rebased(earlier, linear, training, movement, at_end=True)
    bank, training = _with_faults_standardised(bank, training, earlier)
    design, notes = with_unvisited(measured_design(linear, training, movement, bank)[0], earlier, visited)
    yield no_sharper(design, earlier), ["Only the baseline has moved.", *training.notes, *notes]
    if visited.all() and linear.plant is None:
        design, notes = fit(replace(model, designs={}), values, lambda _: None)
        yield design, ["The tags now follow each other differently, so the model was fitted anew.", *notes]


def _without_faint_inputs(training: Training, movement: Movement) -> Training:
    """Their effect is left to the prior of `slope_errors`."""
    tags, outputs = training.statistics, len(training.roles.outputs)
    faint = (tags.scale < c.FAINT * np.abs(tags.centre))[outputs:] & (movement.independent < c.FEW_VALUES)
    reasons = dict.fromkeys((np.flatnonzero(faint) + outputs).tolist(), "hardly moves in this record")
    return replace(training, useless=reasons | training.useless)


def _with_faults_standardised(
    bank: FittedBank, training: Training, as_in: KalmanDesign | None = None
) -> tuple[FittedBank, Training]:
    """A declared fault's unit is the user's choice, and must not change a verdict."""
    tags, count = training.statistics, len(training.roles.tags)
    scales = fault_scales([pair.filter for pair in bank.pairs], count, len(tags.scale))
    if as_in:
        scales[count:] = as_in.tags.scale[count:]
    pairs = [replace(pair, filter=rescaled(pair.filter, scales)) for pair in bank.pairs]
    return replace(bank, pairs=pairs), replace(training, statistics=replace(tags, scale=tags.scale * scales))


def _fitted_bank(
    model: SectionModel, training: Training, movement: Movement, progress: Progress
) -> tuple[FittedBank, list[str]]:
    """One pair of filters for the whole record. If what they leave differs by regime, a pair for each."""
    from_data = model.plant is None and model.equations is None
    products = likely_products(training) if from_data or model.roles.controlled else ()
    pair, notes = _filter_pair(model, training, products, _MOST_TERMS)
    progress(0.3)
    regimes, labels = find_regimes(training, movement, pair.residuals[:, LOW_GAIN])
    pairs, count = [pair], len(regimes.share)
    if count > 1:
        pairs = []
        for regime in range(count):
            # A slope on an input that rests in this regime would be fitted to a few strays.
            resting = np.flatnonzero(regimes.high[regime] - regimes.low[regime] < c.RESTING).tolist()
            useless = {tag: "rests" for tag in resting if tag >= len(model.roles.outputs)} | training.useless
            own = replace(training, trusted=training.trusted & (labels == regime), useless=useless)
            pairs.append(_filter_pair(model, own, products, c.REGIME_TERMS)[0])
            progress(0.4 + 0.4 * len(pairs) / count)
    return FittedBank(regimes, labels, products, pairs), notes


def _filter_pair(
    model: SectionModel, training: Training, products: Products, terms: int
) -> tuple[FilterPair, list[str]]:
    """For the training's trusted samples. Equations are linearised where those lie."""
    tags, count = training.statistics, len(model.roles.tags)
    model = linearised(model, (tags.centre + tags.scale * training.readings[training.trusted])[:, :count])
    notes: list[str] = []
    if model.plant is None:
        pair = identify(training, products, terms)
    else:
        system = declared.with_state_effects(model.plant, model.faults).discretise(model.period_s)
        gains, notes = choose_gains(system, model.tuning, training)
        pair = from_model(training, products, terms, system, gains)
    if model.faults:
        pair = replace(pair, filter=declared.with_tag_effects(pair.filter, training, model.faults, model.period_s))
    return pair, notes
