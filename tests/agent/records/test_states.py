"""Readings that are words."""

import json

import numpy as np
import pytest

from agent.records import RecordOptions
from agent.records.reader import read_record
from agent.states import AUTOMATIC, MANUAL, state_code
from tests.agent.diagnosis.known.stated import plantwatch

TIMES = [f"2024-01-01 00:0{minute}:00" for minute in range(5)]


def wide(words):
    return [
        "time,PV,MODE",
        *(f"{time},{at}.5,{word}" for at, (time, word) in enumerate(zip(TIMES, words, strict=True))),
    ]


def long(words):
    pairs = enumerate(zip(TIMES, words, strict=True))
    return [
        "time,tag,value",
        *(line for at, (time, word) in pairs for line in (f"{time},PV,{at}.5", f"{time},MODE,{word}")),
    ]


def read(tmp_path, lines, *states):
    (path := tmp_path / "r.csv").write_text("\n".join(lines), encoding="utf-8")
    return read_record(path, RecordOptions(states=states)).columns(["PV", "MODE"]).T


@pytest.mark.parametrize("layout", [wide, long])
def test_the_usual_modes_are_readings_in_any_case_and_a_historian_s_excuse_is_none(tmp_path, layout):
    values, modes = read(tmp_path, layout(["AUTO", "Auto", "man", "I/O Timeout", "CAS"]))
    np.testing.assert_array_equal(values, np.arange(5) + 0.5)
    np.testing.assert_array_equal(modes, [*map(state_code, ("AUTO", "AUTO", "MAN")), np.nan, state_code("CAS")])


@pytest.mark.parametrize("layout", [wide, long])
def test_other_words_are_readings_only_of_a_tag_that_is_said_to_have_states(tmp_path, layout):
    lines = layout(["Regeln", "Regeln", "Handbetrieb", "3", "Bad"])
    assert np.isfinite(read(tmp_path, lines)[1]).sum() == 1
    expected = [state_code("regeln")] * 2 + [state_code("HANDBETRIEB"), 3, np.nan]
    np.testing.assert_array_equal(read(tmp_path, lines, "MODE")[1], expected)


def test_a_mode_s_word_among_numbers_is_a_bad_sample(tmp_path):
    assert np.isnan(read(tmp_path, wide(["1.5", "2.5", "Manual", "Manual", "Manual"]))[1][2:]).all()


def test_inspect_lists_the_states(tmp_path):
    (path := tmp_path / "r.csv").write_text("\n".join(wide(["AUTO", "AUTO", "MAN", "Bad", "AUTO"])))
    mode = json.loads(plantwatch("inspect", path, "--json"))["tags"]["MODE"]
    assert (mode["good"], mode["bad"], mode["states"], mode["max"]) == (4, 1, ["AUTO", "MAN"], None)


def test_codes_differ_and_outlast_single_precision():
    codes = np.array([state_code(each) for each in (*MANUAL, *AUTOMATIC)])
    assert len(set(codes)) == len(codes)
    np.testing.assert_array_equal(codes.astype(np.float32), codes)
    assert [state_code(each) for each in ("2", " 2.0", "On")] == [2, 2, 1]
