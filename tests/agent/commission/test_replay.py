"""Replay, which advances many records a block at a time, gives what plain stepping gives."""

import csv
import io
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from agent.commission.replay import replay, write_verdicts
from agent.config.schema import Condition, Section
from agent.diagnosis.interface import State
from agent.monitor.pipeline import Pipeline
from agent.records import Record
from agent.runtime.outputs.verdict_file import COLUMNS, cells_of
from agent.wording.formats import format_times
from plants.catalogue import PLANTS

PLANT = PLANTS["exchanger"]()
BLOCK = 1024
SEAMS = [BLOCK * count for count in range(1, 7)]
LENGTH = SEAMS[-1] + BLOCK


@pytest.fixture(autouse=True)
def short_blocks(monkeypatch):
    monkeypatch.setattr("agent.commission.replay._BLOCK_SAMPLES", BLOCK)


@pytest.fixture(scope="module")
def section(exchanger_model):
    model = replace(exchanger_model, plant=None)
    stopped = (Condition("running", below=0.5),)
    return Section("=a,b", PLANT.period_s, "kalman", Path(), model, suspend_when=stopped, resume_delay=20)


@pytest.fixture(scope="module")
def normal(section):
    values = np.c_[np.array(list(islice(PLANT.simulate((), 3, False), LENGTH))), np.ones(LENGTH)]
    times = np.datetime64("2024-01-01", "ms") + np.arange(LENGTH) * round(PLANT.period_s * 1000)
    return Record(Path("record.csv"), times, (*PLANT.outputs, *PLANT.inputs, "running"), values, PLANT.period_s)


def row_by_row(histories):
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    for sample, time in enumerate(format_times(histories[0].times)):
        for each in histories:
            found = each.diagnoses.get(sample, ())
            stamp, rest = int(each.times[sample].astype(np.int64)), (each.extrapolating[sample], each.poor[sample])
            writer.writerow([time, *cells_of(stamp, each.section, each.states[sample], found, *rest, (), {})])
    return text.getvalue()


def test_faults_gaps_and_suspensions_across_seams_give_the_verdicts_of_plain_stepping(section, normal):
    values = normal.values.copy()
    step = 15 * values.std(axis=0)
    values[SEAMS[0] - 300 : SEAMS[0] + 60, 0] += step[0]
    values[SEAMS[2] - 30 : SEAMS[2] + 30, 1] += step[1]
    values[SEAMS[3] - 20 : SEAMS[3] + 20, :-1] = np.nan
    values[SEAMS[4] - 50 : SEAMS[4] - 5, -1] = 0
    values[SEAMS[5], 2] += step[2]
    record = replace(normal, values=values)
    ((_, (history,)),) = replay([section], {}, [record], traced=True)

    pipeline = Pipeline([section], {})
    plain = [pipeline.step(row[None]) for row in record.columns(section.columns)]
    assert history.states.tolist() == [shown.state[0] for shown in plain]
    at_seams = [State.FAULT, State.OK, State.FAULT, State.NO_DATA, State.SUSPENDED]
    assert history.states[SEAMS[:5]].tolist() == at_seams
    assert history.extrapolating.tolist() == [shown.extrapolating[0] for shown in plain]
    assert history.spikes.tolist() == [shown.verdicts.spikes[0].tolist() for shown in plain]
    assert history.spikes.any()
    np.testing.assert_allclose(history.trace.score, [shown.verdicts.score[0] for shown in plain], atol=1e-6)
    diagnoses = {sample: shown.diagnoses[0] for sample, shown in enumerate(plain) if shown.diagnoses}
    assert row_by_row([history]) == row_by_row([replace(history, diagnoses=diagnoses)])


def test_normal_records_of_different_lengths_run_together(section, normal):
    records = [replace(normal, times=normal.times[:end], values=normal.values[:end]) for end in (LENGTH - 7, 50, 3000)]
    histories = [history for _, (history,) in replay([section], {}, records)]
    for record, history in zip(records, histories, strict=True):
        assert len(history.states) == len(record.times)
        assert (history.states[40:] == State.OK).all()


@pytest.mark.parametrize("milliseconds", [0, 250])
def test_the_file_is_what_the_live_writer_would_write(section, normal, tmp_path, milliseconds):
    values = normal.values[:200].copy()
    values[100:150, 0] += 15 * values[:, 0].std()
    record = replace(normal, times=normal.times[:200] + milliseconds, values=values)
    ((_, histories),) = replay([section, replace(section, name="second", on_delay=9)], {}, [record])
    assert histories[0].diagnoses
    write_verdicts(tmp_path / "out.csv", histories)
    assert (tmp_path / "out.csv").read_bytes() == row_by_row(histories).encode()
