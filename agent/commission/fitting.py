"""Fits any method to normal data."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

from agent.config.edits import hashes_of
from agent.diagnosis.declared import StepResponse
from agent.diagnosis.fitting.parameters import Estimate, estimate_parameters, with_estimates
from agent.diagnosis.fitting.tag_statistics import normal_readings
from agent.diagnosis.fitting.witnesses import loop_model
from agent.diagnosis.interface import Array, Design, Roles
from agent.diagnosis.loops.model import LoopModel
from agent.diagnosis.method import Progress
from agent.diagnosis.model import DEFAULT_FALSE_ALARM_INTERVAL_S, MIN_FALSE_ALARM_PERIODS, SectionModel
from agent.diagnosis.screening import TagStatistics
from agent.errors import as_input_error
from agent.methods.table import DEFAULT_METHOD, METHODS


def calibrate_model(
    model: SectionModel,
    values: Array,
    method: str = DEFAULT_METHOD,
    progress: Progress | None = None,
    interval_s: float | None = None,
    responses: Sequence[StepResponse] = (),
    precedents: list[object] | None = None,
    estimates: list[Estimate] | None = None,
) -> tuple[SectionModel, list[str]]:
    """The model with a new design for `method`, and notes for the user.

    `values` is (samples, tags) on a regular grid, NaN where bad.
    `interval_s` replaces the model's false-alarm interval.
    The design is made with the `estimates` of its uncertain parameters, while the model keeps those that were given.
    """
    chosen = METHODS[method]
    ignored = interval_s is not None and not chosen.has_interval
    with as_input_error():
        if interval_s is not None and not ignored:
            model = replace(model, false_alarm_interval_s=interval_s)
        if responses and chosen.with_responses:
            model = chosen.with_responses(model, responses)
        estimated = with_estimates(model, estimate_parameters(model, values) if estimates is None else estimates)
        design, notes = chosen.fit(estimated, values, progress or (lambda _: None), precedents)
    if ignored:
        notes = [*notes, f"The {method} method has no false-alarm interval, so the one given was not used."]
    return with_design(model, method, design, values), notes


def with_design(
    model: SectionModel, method: str, design: Design, values: Array, earlier: TagStatistics | None = None
) -> SectionModel:
    """`values` are those that `design` was made from. For `earlier`, see `normal_readings`."""
    readings = normal_readings(values, model.roles, earlier)
    detectable = {name: sizes for name, sizes in model.detectable.items() if name != method}
    if found := METHODS[method].isolability(design):
        detectable[method] = found.detectable[: len(model.roles.tags)]
    model = replace(model, loops=_loops(model, values), made_from=model.made_from | {method: hashes_of(model, method)})
    return replace(model, readings=readings, detectable=detectable, designs={**model.designs, method: design})


def fit_model(
    values: Array,
    roles: Roles,
    period_s: float,
    method: str = DEFAULT_METHOD,
    progress: Progress | None = None,
    interval_s: float | None = None,
    responses: Sequence[StepResponse] = (),
    precedents: list[object] | None = None,
    meanings: dict[str, str] | None = None,
) -> tuple[SectionModel, list[str]]:
    """As `calibrate_model`, for a section that has no model yet."""
    # A record of weekly samples is too slow for the default interval.
    default_s = max(DEFAULT_FALSE_ALARM_INTERVAL_S, MIN_FALSE_ALARM_PERIODS * period_s)
    with as_input_error():
        model = SectionModel(roles, period_s, false_alarm_interval_s=default_s, meanings=meanings or {})
    return calibrate_model(model, values, method, progress, interval_s, responses, precedents)


def _loops(model: SectionModel, values: Array) -> LoopModel:
    """What a record is too short or too still to show stays as it was."""
    roles, before = model.roles, model.loops
    if not (roles.valves or set(roles.controlled) & set(roles.outputs)):
        return before
    plain = (tag in roles.valves or model.meanings.get(tag, "counter") == "counter" for tag in roles.tags)
    found = loop_model(dict(compress(zip(roles.tags, values.T, strict=True), plain)), roles, model.period_s)
    ranges = {tag: (*before.ranges.get(tag, ()), *found.ranges.get(tag, ())) for tag in before.ranges | found.ranges}
    ranges_of = {tag: (min(each), max(each)) for tag, each in ranges.items()}
    return LoopModel(before.valves | found.valves, before.lags | found.lags, ranges_of)
