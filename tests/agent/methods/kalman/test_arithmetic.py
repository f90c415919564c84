"""The batched forms of the arithmetic, against NumPy's plain ones."""

import numpy as np
import pytest

from agent.diagnosis.theory.normal_equations import eliminate, inverse, project_out, whiten
from agent.diagnosis.theory.residual_filter import Filter
from agent.methods.kalman import constants as c
from agent.methods.kalman import sparse
from agent.methods.kalman.ladder import Equations, briefness
from agent.methods.kalman.packed import Packed


@pytest.fixture
def random():
    return np.random.default_rng(0)


def definite(random, *shape):
    root = random.normal(size=(*shape, shape[-1] + 1))
    return root @ root.mT


@pytest.mark.parametrize("size", [1, 2, 9])
def test_many_systems_are_whitened_and_inverted_as_each_is_alone(random, size):
    matrices, given = definite(random, 5, size), random.normal(size=(5, size, 3))
    whitened = whiten(np.concatenate([matrices, given], axis=2).transpose(1, 2, 0).copy())
    assert whitened.transpose(2, 0, 1) == pytest.approx(np.linalg.solve(np.linalg.cholesky(matrices), given))
    assert np.triu(inverse(matrices.T.copy()).transpose(2, 0, 1)) == pytest.approx(np.triu(np.linalg.inv(matrices)))


def test_projected_columns_give_the_eliminated_equations(random):
    columns, free = random.normal(size=(20, 6, 5)), random.random((20, 4)) < 0.4
    expected = eliminate(columns.mT @ columns, free)
    assert project_out(columns, free).mT @ columns == pytest.approx(expected, abs=1e-6)


def test_the_equations_of_many_looks_are_those_of_the_formula(random):
    """(noise I + J B)^-1 [J, g + J shift], with some hypotheses then left free."""
    looks, tags, size = 6, 3, 6
    sums = np.zeros((looks, c.RUNGS, size + 2, size + 1))
    sums[..., :-2, :] = definite(random, looks, c.RUNGS, size + 1)[..., :-1, :]
    errors, shifts = 0.1 * definite(random, looks, 2, tags), random.normal(size=(looks, 2, tags))
    system = np.repeat(sums[:, :, None, :-2], 2, axis=2)
    system[..., -1:] += system[..., :tags] @ shifts[:, None, ..., None]
    spread = np.pad(errors + c.FLOOR**2 * np.eye(tags), ((0, 0), (0, 0), (0, tags), (0, tags)))[:, None]
    noise = (c.NOISE_LEFT ** (1 - briefness()))[:, None, None, None]
    whole = np.linalg.solve(noise * np.eye(size) + system[..., :-1] @ spread, system)
    equations, free = Equations(sums, errors, shifts), random.random((looks, size)) < 0.3
    assert equations.among(4, (2, 1), [5, 0]) == pytest.approx(whole[4, 2, 1][[5, 0]][:, [5, 0, -1]])
    left = eliminate(whole, free)
    information, gradient = equations.given(np.arange(looks), free)
    assert information == pytest.approx(np.diagonal(left, axis1=3, axis2=4), abs=1e-6)
    assert gradient == pytest.approx(left[..., -1], abs=1e-6)


def test_a_large_matrix_multiplies_as_a_dense_one(random, monkeypatch):
    monkeypatch.setattr(sparse, "_BAND", 70)
    monkeypatch.setattr(sparse, "_LONG", 20)
    dense = random.normal(size=(200, 50)) * (random.random((200, 50)) < random.random((200, 1)) ** 4)
    dense[140:] = 0
    vector = random.normal(size=50)
    assert sparse.LargeMatrix(sparse.Entries.of(dense)) @ vector == pytest.approx(dense @ vector)


def test_a_lifted_filter_takes_many_steps_at_once(random):
    plain = Filter(0.3 * random.normal(size=(4, 4)), *(random.normal(size=each) for each in ((4, 3), (2, 4), (2, 3))))
    first, terms, residuals = random.normal(size=4), random.normal(size=(5, 3)), []
    state, lifted = first, plain.lifted(5)
    for each in terms:
        residuals += list(plain.read @ state + plain.feed @ each)
        state = plain.psi @ state + plain.drive @ each
    assert lifted.psi @ first + lifted.drive @ terms.ravel() == pytest.approx(state)
    assert lifted.read @ first + lifted.feed @ terms.ravel() == pytest.approx(residuals)


def test_symmetric_sums_are_kept_once(random):
    whole, packed = random.normal(size=(2, 6, 5)), Packed((3, 6, 5), 4)
    whole[:, :4, :4] += whole[:, :4, :4].mT.copy()
    packed[[2, 0]] = whole
    assert (packed[[2, 0]] == whole).all()
    assert packed.values.shape == (3, 30 - 6)
