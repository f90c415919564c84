"""Locks, with the system's own call and with its stand-in."""

import sys

import pytest

from agent.host import held_alone


@pytest.mark.parametrize("has_fcntl", [True, False])
@pytest.mark.parametrize("name", [".", "record.csv"])
def test_a_lock_has_one_holder_until_it_is_let_go(has_fcntl, name, tmp_path, monkeypatch):
    if not has_fcntl:
        monkeypatch.setitem(sys.modules, "fcntl", None)
    (tmp_path / "record.csv").touch()
    for _ in range(2):
        with held_alone(tmp_path / name), pytest.raises(BlockingIOError), held_alone(tmp_path / name):
            pass
