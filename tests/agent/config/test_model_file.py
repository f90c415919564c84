import hashlib
import json
import os
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.typing import NDArray

from agent.config.codec import Seen, decode, encode
from agent.config.model_file import fingerprint, load_model, model_text, save_model
from agent.diagnosis.interface import Array, Kind, Mask
from agent.errors import InputError
from agent.files import atomic_writer

BY_HAND = """{
  "version": 1,
  "roles": {"outputs": ["T"], "inputs": ["Q"]},
  "period_s": 10,
  "plant": {"a": [[-0.01]], "b": [[0.02]], "c": [[1]], "input_point": [5], "output_point": [30]}
}"""


@dataclass(frozen=True)
class Mixed:
    kind: Kind
    pairs: tuple[tuple[str, int], ...]
    limits: dict[str, float | None]
    mask: Mask
    counts: NDArray[np.int64]


@settings(derandomize=True, deadline=None)
@given(arrays(np.float64, array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)))
def test_every_array_survives_strict_json(array):
    back = decode(Array, json.loads(json.dumps(encode(array), allow_nan=False)))
    np.testing.assert_array_equal(back, array, strict=True)


def test_types_come_from_the_hints():
    mixed = Mixed(Kind.DRIFT, (("a", 1),), {"x": np.inf, "y": None}, np.array([True]), np.array([3]))
    back = decode(Mixed, json.loads(json.dumps(encode(mixed), allow_nan=False)))
    assert back == mixed
    assert (type(back.kind), back.mask.dtype, back.counts.dtype) == (Kind, np.bool_, np.int64)


def test_a_model_written_by_hand_loads_and_saves(tmp_path):
    path = tmp_path / "m.json"
    path.write_text(BY_HAND)
    save_model(path, load_model(path))
    model = load_model(path)
    assert (model.roles.tags, model.period_s, model.plant.b.tolist()) == (("T", "Q"), 10, [[0.02]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 5', "not 5"),
        ('"period_s": 10,', '"period_s": 10', r"m.json:5: not valid JSON"),
        ('"period_s": 10', '"period_s": true', "period_s: expected a number"),
        ('"period_s": 10', '"period_s": 1, "period_s": 2', "twice"),
        ('"period_s": 10', '"period_s": 1, "designs": {"magic": {}}', "unknown method"),
        ("input_point", "input_pont", "plant: unknown key .* Did you mean 'input_point'"),
        ("[[0.02]]", "[[0.02], [1]]", "plant: matrix b"),
        ("[[0.02]]", "[[0.02], []]", "plant.b: expected an array"),
        ("[[0.02]]", "[[null]]", "plant.b: expected an array"),
        ('["Q"]', '["T"]', "named twice"),
        ('["Q"]', '["Q", "R"]', "but roles names"),
        pytest.param("[5]", "[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_mistake_is_named(tmp_path, old, new, message):
    (tmp_path / "m.json").write_text(BY_HAND.replace(old, new))
    with pytest.raises(InputError, match=message):
        load_model(tmp_path / "m.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "m.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_writer(path) as file:
        file.write("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("m.json", "old")]


def test_a_file_that_root_replaces_keeps_its_owner_and_mode(tmp_path):
    if not hasattr(os, "geteuid") or os.geteuid():
        pytest.skip("only root may give a file away")
    path = tmp_path / "m.json"
    path.write_text("old")
    os.chown(path, 10001, 10002)
    path.chmod(0o640)
    with atomic_writer(path) as file:
        file.write("new")
    status = path.stat()
    assert (path.read_text(), status.st_uid, status.st_gid, status.st_mode & 0o777) == ("new", 10001, 10002, 0o640)


def test_the_models_of_identical_units_share_their_numbers_and_no_others(exchanger_model, tmp_path):
    design = exchanger_model.designs["kalman"]
    moved = replace(design, regimes=replace(design.regimes, mean=design.regimes.mean + 1e-12))
    models = (
        exchanger_model,
        replace(exchanger_model, designs={"kalman": moved}),
        replace(exchanger_model, period_s=5.0),
    )
    seen, read = Seen(), []
    for model in models:
        save_model(tmp_path / "model.json", model)
        read.append(load_model(tmp_path / "model.json", seen))
        assert model_text(read[-1]) == model_text(model)
    first, other, same = (each.designs["kalman"] for each in read)
    assert first.bank is other.bank is same.bank
    assert first.regimes is same.regimes is not other.regimes


@pytest.mark.parametrize("twice", ['"c": [[2]], "c": [[1]]', '"c" : [[2]], "\\u0063"\n: [[1]]'])
def test_a_key_that_is_given_twice_is_refused_however_it_is_spelt(tmp_path, twice):
    (path := tmp_path / "model.json").write_text(BY_HAND.replace('"c": [[1]]', twice))
    with pytest.raises(InputError, match="'c' is given twice"):
        load_model(path)


def test_a_fingerprint_is_the_hash_of_the_whole_design_as_json(exchanger_model):
    """Saved state carries it, so it must never change."""
    for design in (None, *exchanger_model.designs.values()):
        text = json.dumps(["kalman", 10.0, encode(design)])
        assert fingerprint("kalman", 10.0, design) == hashlib.sha256(text.encode()).hexdigest()
