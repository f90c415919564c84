"""The history on disk: its budget, what thinning keeps, and a disk that fails."""

import contextlib
import itertools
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
from agent.runtime.store.history.store import AROUND_ALARM, SPARE_BYTES, STRETCH, HistoryStore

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


@pytest.mark.parametrize("free", [0, SPARE_BYTES - 1000])
def test_a_full_disk_costs_only_the_samples_of_that_time(store, tmp_path, monkeypatch, free):
    fill(store, 0, 20 * BATCH)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
        fill(store, 20 * BATCH, 30 * BATCH)
        assert store.failing
    fill(store, 30 * BATCH, 31 * BATCH)
    assert not store.failing
    assert kept(tmp_path) == {*range(20 * BATCH), *range(30 * BATCH, 31 * BATCH)}


def test_a_file_that_is_all_damage_is_set_aside(store, tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match="Cannot read the history"):
        read_parts(tmp_path, "s")
    fill(store, 0, 2 * BATCH)
    assert (tmp_path / f"{FILE_NAME}.damaged").exists()
    assert kept(tmp_path) == set(range(BATCH, 2 * BATCH))


def test_damage_to_any_one_page_costs_little_and_is_told(store, tmp_path):
    count, page = 30, 4096
    fill(store, 0, count * BATCH)
    store.close()
    whole, hidden = (tmp_path / FILE_NAME).read_bytes(), 0
    for start, size in itertools.product(range(page, len(whole), page), (page, -16)):
        at = start + (0 if size > 0 else page - 300)
        (tmp_path / FILE_NAME).write_bytes(whole[:at] + bytes(abs(size)) + whole[at + abs(size) :])
        told = []
        try:
            parts = read_parts(tmp_path, "s", tell=told.append)
        except InputError:
            parts, told = [], ["all"]
        for each in parts:
            np.testing.assert_array_equal(each.table, part(int(each.times[0])).table)
        assert bool(told) == (len(parts) < count)
        hidden += len(parts) < count - 2
    assert hidden <= 2  # the page that lists the sections, and the one that lists the pages of parts


def test_what_was_set_aside_is_still_read(store, tmp_path):
    fill(store, 0, BATCH)
    store.close()
    (tmp_path / FILE_NAME).rename(tmp_path / f"{FILE_NAME}.damaged")
    fill(store, BATCH, 2 * BATCH)
    assert kept(tmp_path) == set(range(2 * BATCH))


def test_a_folder_that_is_deleted_is_made_again(store, tmp_path):
    fill(store, 0, BATCH)
    shutil.rmtree(tmp_path)
    fill(store, BATCH, 2 * BATCH)
    assert kept(tmp_path) == set(range(BATCH, 2 * BATCH))


@pytest.mark.parametrize("running", [True, False])
def test_a_copy_is_read_where_nothing_can_be_written_beside_it(store, tmp_path, tmp_path_factory, running):
    fill(store, 0, 2 * BATCH)
    if not running:
        store.close()
    copy = tmp_path_factory.mktemp("copy") / "50% #1?"
    shutil.copytree(tmp_path, copy, ignore=shutil.ignore_patterns("*-shm"))
    (copy / f"{FILE_NAME}-shm").symlink_to("nowhere/index")  # permissions would not stop a test that runs as root
    assert kept(copy) == set(range(2 * BATCH))


def test_a_newer_file_is_left_alone(store, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / FILE_NAME).read_bytes()
    fill(store, 0, BATCH)
    assert store.failing
    assert (tmp_path / FILE_NAME).read_bytes() == before
