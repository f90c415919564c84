"""The table of how each diagnosis method is designed from normal data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from agent.commission.step_responses import StepResponse, with_step_responses
from agent.config.model_file import DEFAULT_FALSE_ALARM_INTERVAL_S, MIN_FALSE_ALARM_PERIODS, ModelFile
from agent.diagnosis.fitting.linearisation import linearised
from agent.diagnosis.interface import Array, Design, Roles
from agent.errors import InputError
from agent.methods.kalman.bank import Progress
from agent.methods.kalman.check import Isolability, describe
from agent.methods.kalman.fit import design_kalman
from agent.methods.table import DEFAULT_METHOD
from agent.methods.thesis.fit import calibrate_thesis


@dataclass(frozen=True)
class Designer:
    design: Callable[[ModelFile, Array, Progress], tuple[Design, list[str]]]  # also gives notes for the user
    explain: Callable[[Any], list[str]] = lambda design: []  # the lines that `check` prints
    isolability: Callable[[Any], Isolability] | None = None  # detectable sizes, and angles between signatures
    has_interval: bool = True  # whether its limits follow the false-alarm interval


def _design_thesis(model: ModelFile, values: Array, progress: Progress) -> tuple[Design, list[str]]:
    if (plant := linearised(model, values).plant) is None:
        raise InputError("the thesis method needs a first-principles model: give one under `plant` in the model file")
    system = plant.discretise(model.period_s)
    return calibrate_thesis(system, plant.input_point, plant.output_point, model.tuning, model.roles, values), []


def _ekf() -> Designer:
    from agent.methods.ekf.fit import design_ekf, explain

    return Designer(design_ekf, explain)


def _fuzzy_ekf() -> Designer:
    from agent.methods.fuzzy_ekf.fit import design_fuzzy_ekf, explain

    return Designer(design_fuzzy_ekf, explain)


def _residual_model() -> Designer:
    from agent.methods.residual_model.fit import design_residual_model, explain

    return Designer(design_residual_model, explain)


def _sliding_mode() -> Designer:
    from agent.methods.sliding_mode.fit import design_sliding_mode, explain

    return Designer(design_sliding_mode, explain)


def _pca(kernel: bool) -> Designer:
    from agent.methods.pca.fit import design_kernel_pca, design_pca, explain

    return Designer(design_kernel_pca if kernel else design_pca, explain)


def _wiener() -> Designer:
    from agent.methods.wiener.fit import design_wiener, explain

    return Designer(design_wiener, explain)


def _finite_memory() -> Designer:
    from agent.methods.finite_memory.fit import design_finite_memory, explain

    return Designer(design_finite_memory, explain)


DESIGNERS: dict[str, Callable[[], Designer]] = {
    "kalman": lambda: Designer(design_kalman, isolability=describe),
    "thesis": lambda: Designer(_design_thesis, has_interval=False),
    "ekf": _ekf,
    "fuzzy-ekf": _fuzzy_ekf,
    "residual-model": _residual_model,
    "sliding-mode": _sliding_mode,
    "finite-memory": _finite_memory,
    "wiener": _wiener,
    "pca": lambda: _pca(kernel=False),
    "kernel-pca": lambda: _pca(kernel=True),
}


def calibrate_model(
    model: ModelFile,
    values: Array,
    method: str = DEFAULT_METHOD,
    progress: Progress | None = None,
    interval_s: float | None = None,
    responses: Sequence[StepResponse] = (),
) -> tuple[ModelFile, list[str]]:
    """`values` is (samples, tags) on a regular grid, NaN where bad. Also returns notes for the user.

    `interval_s` replaces the model's false-alarm interval.
    """
    designer = DESIGNERS[method]()
    ignored = interval_s is not None and not designer.has_interval
    try:
        if interval_s is not None and not ignored:
            model = replace(model, false_alarm_interval_s=interval_s)
        if responses and method == "wiener":
            model = with_step_responses(model, responses)
        design, notes = designer.design(model, values, progress or (lambda _: None))
    except ValueError as error:
        raise InputError(str(error)) from error
    if ignored:
        notes = [*notes, f"The {method} method has no false-alarm interval, so the one given was not used."]
    return replace(model, designs={**model.designs, method: design}), notes


def fit_model(
    values: Array,
    roles: Roles,
    period_s: float,
    method: str = DEFAULT_METHOD,
    progress: Progress | None = None,
    interval_s: float | None = None,
    responses: Sequence[StepResponse] = (),
) -> tuple[ModelFile, list[str]]:
    # A record of weekly samples is too slow for the default interval.
    default_s = max(DEFAULT_FALSE_ALARM_INTERVAL_S, MIN_FALSE_ALARM_PERIODS * period_s)
    try:
        model = ModelFile(roles, period_s, false_alarm_interval_s=default_s)
    except ValueError as error:
        raise InputError(str(error)) from error
    return calibrate_model(model, values, method, progress, interval_s, responses)
