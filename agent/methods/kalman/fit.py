"""From a model and a normal record to a finished design."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.gains import choose_gains
from agent.diagnosis.fitting.linearisation import Curvature, curvature_of, linearised
from agent.diagnosis.fitting.training import Training, likely_products, prepare
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.kalman import constants as c
from agent.methods.kalman.bank import from_model, identify
from agent.methods.kalman.candidates import Candidate, best_candidate
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.features import with_transients
from agent.methods.kalman.ladder import scales_up_to
from agent.methods.kalman.limits import measure_ladder, measure_steps
from agent.methods.kalman.notes import design_notes
from agent.methods.kalman.precedent import Precedent
from agent.methods.kalman.recalibration import recalibrated, with_last_baseline
from agent.methods.kalman.steps import StepTest, smallest_detectable


def fit(
    model: SectionModel, values: Array, progress: Progress, precedents: list[Precedent] | None = None
) -> tuple[KalmanDesign, list[str]]:
    """Uses the model's plant or equations if it has them. Else it keeps the filters fitted before, or fits them.

    It follows the first of the `precedents` that applies, or else adds its own.
    """
    linear = linearised(model, values)
    earlier = next((design for design in model.designs.values() if isinstance(design, KalmanDesign)), None)
    earlier = earlier if linear.plant is None else None
    training = prepare(values, model.roles, len(linear.faults), earlier.tags if earlier else None)
    day = c.HORIZON_S / model.period_s
    horizon = max(int(min(day, len(training.trusted) / c.HORIZONS_MEASURED)), c.LEAST_HORIZON)
    tags = training.statistics.first(len(model.roles.tags))
    if earlier:
        candidate, notes = recalibrated(earlier, linear, training)
        tags = tags.widened(earlier.tags) if notes else tags
    else:
        training = training if linear.plant else training.without_faint_inputs(c.FAINT)
        curved = curvature_of(model, values, training) if model.equations else None
        candidate, notes = _fitted(
            linear, training, curved, horizon, progress, [] if precedents is None else precedents
        )
    progress(0.8)

    wander = candidate.record.wander(horizon, day)
    floor = candidate.regimes.floor + np.pad(wander, (2 * len(model.roles.tags), 0))
    regimes, *folds = (replace(each, floor=floor) for each in (candidate.regimes, *candidate.record.regimes))
    record, bank = replace(candidate.record, regimes=folds), with_transients(candidate.bank, regimes)
    interval = model.false_alarm_interval_s / model.period_s
    ladder, slow = measure_ladder(record, scales_up_to(horizon), interval)
    test = StepTest.of([bank.step_responses], [tags], [model.roles])
    step_limits, noise_limit, sudden = measure_steps(record.signals, test, interval)
    faults = {fault.name: float(size) for fault, size in zip(linear.faults, candidate.fault_sizes, strict=True)}
    detectable = smallest_detectable(slow, sudden)
    design = KalmanDesign(model.roles, faults, tags, bank, regimes, ladder, step_limits, noise_limit, detectable)
    progress(1)
    wandering = wander * c.NOISE_LEFT > candidate.record.offset_variances(horizon)
    return design, [
        *training.notes,
        *notes,
        *design_notes(design, model, training, np.where(wandering, slow[: len(wander)], 0)),
    ]


def relearn(model: SectionModel, values: Array, earlier: KalmanDesign) -> Iterator[tuple[KalmanDesign, list[str]]]:
    """First only the baseline moves, which keeps all that a long record once showed. Then the filters are made anew."""
    training = prepare(values, model.roles, len(earlier.faults), earlier.tags)
    design, visited = with_last_baseline(earlier, training)
    yield design, ["Only the baseline has moved.", *training.notes]
    if visited.all() and model.plant is None and model.equations is None:
        design, notes = fit(replace(model, designs={}), values, lambda _: None)
        yield design, ["The tags now follow each other differently, so the model was fitted anew.", *notes]


def _fitted(
    model: SectionModel,
    training: Training,
    curved: Curvature | None,
    horizon: int,
    progress: Progress,
    precedents: list[Precedent],
) -> tuple[Candidate, list[str]]:
    products = likely_products(training) if model.plant is None or model.roles.controlled_inputs else ()
    own = curved.products if curved else ()
    products = own or products
    notes: list[str] = []
    kind = len(model.roles.outputs), len(model.roles.inputs), products, sorted(training.useless)
    like = next((each for each in precedents if each.applies_to == kind), None)
    if model.plant is None:
        pair = identify(training, products, like.terms if like else ())
    else:
        plant = declared.with_state_effects(model.plant, model.faults)
        system = (curved.added_to(plant) if curved else plant).discretise(model.period_s)
        gains, notes = choose_gains(system, model.tuning, training, own, linearised=bool(curved))
        pair = from_model(training, products, system, gains)
    progress(0.5)
    candidate = best_candidate(model, training, pair, products, horizon, like.form if like else None)
    if not like and candidate.form:
        precedents.append(Precedent(kind, pair.terms, candidate.form))
    return candidate, notes
