from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from agent.config.schema import Section
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles, State
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.monitor.snapshot import Group
from agent.runtime.outputs.verdict_file import COLUMNS, VerdictLog, cells_of
from agent.wording.formats import format_times

FINDING = Diagnosis(("A", "B"), (0.6, 0.4), Certainty.PROBABLE, Kind.BIAS, 3, size=-0.25, size_error=0.5, corrected=7)


def row(state, diagnoses, name="s"):
    section = Section(name, 10.0, "kalman", Path(), SectionModel(Roles(("A", "B")), 10.0))
    return ",".join(cells_of(1_704_067_200_000, section, state, diagnoses, False, (), (), {}))


def test_rows():
    described = "s,fault,A|B,probable,-0.25,0.5,bias,A,2023-12-31T23:59:30Z,0.600|0.400,7,0.5,0,,,,,,,,"
    assert row(State.FAULT, [FINDING]) == described
    assert row(State.NO_DATA, [FINDING]) == "s,no-data,,,,,,A,,,,,0,,,,,,,,"
    assert row(State.OK, [], "=1+1").startswith("'=1+1,")


def test_a_gain_error_and_an_upset_have_columns_of_their_own():
    assert row(State.FAULT, [replace(FINDING, kind=Kind.GAIN, gain_percent=-10)]).endswith(",-10,,,,,,")
    assert row(State.FAULT, [Diagnosis.upset(3, ("B", "A"))]).endswith(",,B|A,,,,,")


def test_times_keep_their_milliseconds():
    assert format_times(np.array([1000], "datetime64[ms]")) == ["1970-01-01T00:00:01Z"]
    assert format_times(np.array([1500], "datetime64[ms]")) == ["1970-01-01T00:00:01.500Z"]


def test_a_second_run_appends_under_the_same_header(tmp_path):
    for _ in range(2):
        VerdictLog(tmp_path / "v.csv").close()
    assert (tmp_path / "v.csv").read_text() == ",".join(COLUMNS) + "\n"


@pytest.mark.parametrize("last", ["magnitude_time", "poorly_watched", "saturated"])
def test_a_file_that_was_begun_with_fewer_columns_keeps_them(tmp_path, last):
    path = tmp_path / "v.csv"
    path.write_text(",".join(COLUMNS[: COLUMNS.index(last) + 1]) + "\n")
    section = Section("s", 10.0, "kalman", Path(), SectionModel(Roles(("A", "B")), 10.0))
    log = VerdictLog(path)
    shown = SimpleNamespace(state=np.array([State.FAULT]), diagnoses={0: [FINDING]}, extrapolating=[False], poor=[()])
    shown.saturated, shown.verdicts = lambda row, section: (), SimpleNamespace(estimates={})
    log(SimpleNamespace(samples=0), SimpleNamespace(samples=1, wall=0, shown=shown, group=Group((section,), {})))
    log.close()
    header, line = path.read_text().splitlines()
    assert line.count(",") == header.count(",")


def test_another_kind_of_file_is_left_alone(tmp_path):
    (tmp_path / "plantwatch.yaml").write_text("version: 1\n")
    with pytest.raises(InputError, match="not a verdict file"):
        VerdictLog(tmp_path / "plantwatch.yaml")
    assert (tmp_path / "plantwatch.yaml").read_text() == "version: 1\n"
