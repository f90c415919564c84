"""The history's table of offsets."""

import contextlib
import sqlite3
from types import SimpleNamespace

import numpy as np

from agent.diagnosis.interface import Roles
from agent.runtime.store.history.offsets import LOOK_EVERY_S, Looks, add_looks, looks_within, read_offsets
from agent.runtime.store.history.parts import FILE_NAME, SCHEMA


def section(name, *tags):
    return SimpleNamespace(name=name, period_s=10.0, model=SimpleNamespace(roles=Roles(tags)))


def store(folder, looks, most):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database, database:
        database.executescript(SCHEMA)
        for each in looks:
            add_looks(database, each, most)


def test_thinning_keeps_the_latest_looks_and_ever_fewer_of_the_whole_past(tmp_path):
    both, turns = [section("one", "A"), section("two", "A")], np.arange(1, 3001)
    store(tmp_path, (Looks(both, turn * LOOK_EVERY_S, np.full((2, 3, 1), float(turn))) for turn in turns.tolist()), 100)
    for name in ("one", "two"):
        times, kept, *_ = read_offsets(tmp_path, name, "A").T
        assert (len(kept), times.tolist()) == (100, (kept * LOOK_EVERY_S).tolist())
        assert (kept[-16:].tolist(), kept[0] < 300) == (turns[-16:].tolist(), True)
        assert (np.diff(kept) <= np.maximum((3000 - kept[:-1]) / 8, 1)).all()


def test_a_tag_keeps_its_past_when_its_section_gains_another(tmp_path):
    before = Looks([section("s", "A", "B")], 600.0, np.array([[[1, 2], [3, 4], [5, np.nan]]]))
    after = Looks([section("s", "C", "A")], 1200.0, np.array([[[6.0, 7], [8, 9], [10, 11]]]))
    store(tmp_path, [before, after], 10)
    assert read_offsets(tmp_path, "s", "A").tolist() == [[600, 1, 3, 5], [1200, 7, 9, 11]]


def test_a_history_without_the_table_has_no_offsets(tmp_path):
    assert read_offsets(tmp_path, "s", "A").shape == (0, 4)
    store(tmp_path, [Looks([section("s", "A")], 600.0, np.ones((1, 3, 1)))], 10)
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("DROP TABLE offsets")
    assert read_offsets(tmp_path, "s", "A").shape == (0, 4)


def test_they_stay_within_their_share_of_the_budget(tmp_path):
    sections = [section(f"s{number}", *"ABCDEFGHIJ") for number in range(20)]
    looks = (Looks(sections, turn * LOOK_EVERY_S, np.ones((20, 3, 10))) for turn in range(200))
    store(tmp_path, looks, looks_within(300_000, 20, 200))
    assert 200_000 < (tmp_path / FILE_NAME).stat().st_size < 330_000
