"""The history on disk: its budget, what thinning keeps, and a disk that fails."""

import contextlib
import shutil
import sqlite3
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from agent.errors import InputError
from agent.runtime.store.history.parts import FILE_NAME, Part, read_parts
from agent.runtime.store.history.store import AROUND_ALARM, STRETCH, HistoryStore

BATCH = 128


def part(first):
    noise = np.random.default_rng(first).normal(size=(BATCH, 5)).astype(np.float32)
    return Part("s", 1.0, ("A", "B"), np.arange(first, first + BATCH, dtype=float), noise)


def fill(store, first, end):
    for start in range(first, end, BATCH):
        store.add(lambda start=start: [part(start)])
        store.written().result(30)


def kept(folder):
    return set(np.concatenate([each.times for each in read_parts(folder, "s")]).tolist())


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(HistoryStore(tmp_path, 1_000_000)) as made:
        yield made


@settings(max_examples=15, deadline=None, derandomize=True)
@given(arrays(np.float32, st.tuples(st.integers(1, 20), st.just(5)), elements=st.floats(width=32)))
def test_any_numbers_come_back_as_they_went_in(tmp_path_factory, table):
    folder, times = tmp_path_factory.mktemp("history"), 1.7e9 + 0.25 * np.arange(len(table))
    with contextlib.closing(HistoryStore(folder, 1_000_000)) as store:
        store.add(lambda: [Part("s", 0.25, ("A", "B"), times, table)])
    (back,) = read_parts(folder, "s")
    np.testing.assert_array_equal(back.table, table)
    np.testing.assert_array_equal(back.times, times)


def test_a_full_budget_keeps_the_latest_whole_the_old_thinned_and_an_alarms_stretch(store, tmp_path):
    raised, end = 7 * STRETCH + 200, 400 * STRETCH  # about five budgets
    fill(store, 0, 7 * STRETCH + BATCH)
    store.note([(SimpleNamespace(section="s", raised=raised, opened_as="A", to_data=dict), raised, 1.0)])
    fill(store, 7 * STRETCH + BATCH, end)
    store.close()
    times = kept(tmp_path)
    assert sum(each.stat().st_size for each in tmp_path.iterdir()) <= 1_000_000
    assert times >= set(range(end - 8 * STRETCH, end))
    assert times >= set(range(raised - AROUND_ALARM, raised + AROUND_ALARM))
    assert 0.02 < len(times & set(range(end // 4, end // 2))) / (end // 4) < 0.3


def test_a_full_disk_costs_only_the_samples_of_that_time(store, tmp_path, monkeypatch):
    fill(store, 0, BATCH)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
        fill(store, BATCH, 2 * BATCH)
        assert store.failing
    fill(store, 2 * BATCH, 3 * BATCH)
    assert not store.failing
    assert kept(tmp_path) == {*range(BATCH), *range(2 * BATCH, 3 * BATCH)}


def test_a_damaged_file_is_set_aside(store, tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="Cannot read the history"):
        read_parts(tmp_path, "s")
    fill(store, 0, 2 * BATCH)
    assert (tmp_path / f"{FILE_NAME}.damaged").exists()
    assert kept(tmp_path) == set(range(BATCH, 2 * BATCH))


def test_a_newer_file_is_left_alone(store, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / FILE_NAME).read_bytes()
    fill(store, 0, BATCH)
    assert store.failing
    assert (tmp_path / FILE_NAME).read_bytes() == before
