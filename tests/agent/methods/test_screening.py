"""The part of the contract that concerns bad readings and gaps. Every method watches the same two heated tanks."""

import functools
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from agent.commission.fitting import calibrate_model
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Kind, Roles, State
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from agent.monitor.events import Moment
from agent.monitor.site import Monitor
from agent.monitor.snapshot import flagged
from plants.equations.model import EquationModel, FaultParameter, Input, Measurement, StateVariable
from tests.agent.methods import toy

ROLES = Roles(("A1", "A2", "A3", "B"), ("QA", "QB"))  # the tank with B depends on QB alone, and the other on QA
NOISE, LAG_S, WARM = 0.02, 4.0, 130
EQUATIONS = EquationModel(
    states={
        "a": StateVariable(f"(QA - a - loss) / {LAG_S}", 20.0, 0.002),
        "b": StateVariable(f"(QB - b) / {LAG_S}", 20.0, 0.002),
    },
    measurements={tag: Measurement(tag[0].lower(), NOISE) for tag in ROLES.outputs},
    inputs={tag: Input(20.0, NOISE / 4) for tag in ROLES.inputs},
    faults={"loss": FaultParameter(0.0, 1.0)},
)


def record(samples, seed):
    rng, times = np.random.default_rng(seed), np.arange(samples)[:, None] + 1000 * seed
    heat = 20 + np.sin(times / [23.0, 31.0]) + 0.5 * np.sin(times / [7.3, 11.7])
    tanks = heat.copy()
    for now in range(1, samples):
        tanks[now] = heat[now - 1] + (tanks[now - 1] - heat[now - 1]) * np.exp(-1 / LAG_S)
    noise = rng.normal(size=(samples, 6)) * NOISE * [1, 1, 1, 1, 0.25, 0.25]
    return np.column_stack([tanks[:, [0, 0, 0, 1]], heat]) + noise


@functools.cache
def model_of(method):
    return calibrate_model(SectionModel(ROLES, 1.0, equations=EQUATIONS), record(900, 0), method)[0]


@pytest.fixture(params=[*METHODS, "toy"])
def watch(request, monkeypatch):
    """Gives what was shown after each sample. Those in `missed` are never taken."""
    monkeypatch.setitem(METHODS, "toy", toy.METHOD)

    def watch(values, missed=()):
        section = Section("s", 1.0, request.param, Path(), model_of(request.param))
        (group,), shown = Monitor.of([section], {tag: Tag(tag, range=(0, 50)) for tag in ROLES.tags}).groups, []
        for now, row in enumerate(values):
            if now not in missed:
                group.step(row, Moment(now, now))
            shown.append(group.snapshot.shown)
        assert not group.snapshot.failures.any()
        return shown

    return watch


def named(shown):
    return [(diagnosis.suspects[:1], diagnosis.kind) for diagnosis in shown.diagnoses.get(0, ())]


def test_a_plc_in_stop_shows_no_data_and_blames_nothing(watch):
    values = record(2 * WARM + 40, 1)
    values[WARM : WARM + 40] = values[WARM - 1]
    shown = watch(values)
    assert {each.state[0] for each in shown[WARM + 2 : WARM + 40]} == {State.NO_DATA}
    assert not any(map(named, shown))
    assert shown[-1].state[0] == State.OK


@pytest.mark.parametrize(("reading", "kind"), [(None, Kind.FROZEN), (-9999.0, Kind.BROKEN)])
def test_a_dead_reading_is_named(watch, reading, kind):
    values = record(WARM + 50, 1)
    values[WARM:, 1] = reading or values[WARM, 1]
    assert named(watch(values)[-1]) == [(("A2",), kind)]


def test_a_spike_is_counted_and_raises_no_alarm_but_several_are_noise(watch):
    values = record(WARM + 100, 1)
    values[WARM, 1] += 5
    values[WARM + 30 : WARM + 32, 0] -= 5
    values[WARM + 70 :: 6, 2] += 5
    shown = watch(values)
    assert not any(map(named, shown[: WARM + 70]))
    assert sum(each.verdicts.spikes[0] * 1 for each in shown[: WARM + 70]).tolist() == [1, 1, 0, 0, 0, 0]
    assert named(shown[-1]) == [(("A3",), Kind.NOISE)]


def test_a_missing_input_blinds_only_what_depends_on_it(watch):
    values = record(2 * WARM + 60, 1)
    values[WARM:, -1] = np.nan
    values[2 * WARM :, 0] += 3
    shown = watch(values)
    assert {each.state[0] for each in shown[WARM + 10 : 2 * WARM]} == {State.OK}
    assert shown[2 * WARM - 1].verdicts.unchecked[0, [0, 1, 2, 5]].tolist() == [False, False, False, True]
    assert shown[-1].state[0] == State.FAULT
    assert set(flagged(shown[-1].diagnoses[0])) <= {"A1"}


@pytest.mark.parametrize("gap", ["agent stopped", "link down", "PLC stopped", "input lost"])
def test_no_gap_raises_a_flag_on_a_moving_plant(watch, gap):
    values, gaps, lengths = record(760, 2), [], cycle([1, 2, 3, 50, 4, 11])
    while (start := gaps[-1] + 111 if gaps else 111) < len(values) - 60:
        gaps += range(start, start + next(lengths))
    for now in gaps:
        if gap == "PLC stopped":
            values[now] = values[now - 1]
        else:
            values[now, -2 if gap == "input lost" else slice(None)] = np.nan
    assert not any(map(named, watch(values, set(gaps) if gap == "agent stopped" else ())))
