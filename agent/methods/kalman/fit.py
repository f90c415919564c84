"""From a model and a normal record to a finished design."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.gains import choose_gains
from agent.diagnosis.fitting.linearisation import linearised
from agent.diagnosis.fitting.training import Training, prepare
from agent.diagnosis.interface import Array
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.diagnosis.theory.residual_filter import PackedFilter
from agent.methods.kalman.bank import Bank, from_model, identify, rebase
from agent.methods.kalman.design import VIEWS, KalmanDesign, Margins
from agent.methods.kalman.margins import rehearse
from agent.methods.kalman.notes import design_notes
from agent.methods.kalman.thresholds import design_tests


def fit(model: SectionModel, values: Array, progress: Progress) -> tuple[KalmanDesign, list[str]]:
    """Uses the model's plant if it has one. Else it keeps the filters that were fitted before, or fits them."""
    model = linearised(model, values)
    faults = tuple(fault.name for fault in model.faults)
    fitted = next((design for design in model.designs.values() if isinstance(design, KalmanDesign)), None)
    fitted = fitted if model.plant is None else None
    training = prepare(values, model.roles, len(faults), fitted.habits if fitted else None)
    bank, notes = _filter_bank(model, training, fitted, lambda fraction: progress(0.7 * fraction))
    if faults:
        bank = replace(bank, filter=declared.with_tag_effects(bank.filter, training, model.faults, model.period_s))
    tests = design_tests(training, bank, model.false_alarm_interval_s / model.period_s)
    progress(0.85)
    no_margins = Margins(0, np.zeros(VIEWS), np.zeros(VIEWS), np.ones((len(model.suspects), VIEWS)))
    design = KalmanDesign(
        model.roles,
        faults,
        training.habits,
        bank.products,
        PackedFilter.of(bank.filter),
        bank.caution,
        tests,
        no_margins,
    )
    design = rehearse(design, training)
    progress(1)
    return design, training.notes + notes + design_notes(
        design, training, bank, model.period_s, model.false_alarm_interval_s
    )


def _filter_bank(
    model: SectionModel, training: Training, fitted: KalmanDesign | None, progress: Progress
) -> tuple[Bank, list[str]]:
    if model.plant is not None:
        system = declared.with_state_effects(model.plant, model.faults).discretise(model.period_s)
        gains, notes = choose_gains(system, model.tuning, training)
        return from_model(training, system, gains, progress), notes
    if fitted is None:
        return identify(training, progress), []
    filter_ = declared.without_effects(fitted.bank, len(model.roles.tags), len(fitted.faults), len(model.faults))
    return rebase(training, filter_, fitted.products, fitted.caution), []
