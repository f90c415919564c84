"""Observability and stability of discrete systems, with errors that name the cause."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plants.linear import Array, StateSpace

_MARGIN = 1e-9


@dataclass(frozen=True)
class Mode:
    """An eigenvalue, and the states that carry its eigenvector."""

    eigenvalue: complex
    states: tuple[str, ...]

    @property
    def decays(self) -> bool:
        return abs(self.eigenvalue) < 1 - _MARGIN

    def __str__(self) -> str:
        value = self.eigenvalue if abs(self.eigenvalue.imag) > _MARGIN else self.eigenvalue.real
        return f"the mode with eigenvalue {value:.4g} (in {', '.join(self.states)})"


def modes(a: Array, names: Sequence[str] = (), basis: Array | None = None) -> list[Mode]:
    """The modes of a, slowest first; with `basis` (orthonormal columns), those within that invariant subspace."""
    basis = np.eye(len(a)) if basis is None else basis
    names = names or [f"x{state}" for state in range(len(a))]
    values, vectors = np.linalg.eig(basis.T @ a @ basis)
    found = [
        Mode(complex(value), tuple(names[int(state)] for state in np.flatnonzero(weight > 0.1 * weight.max())))
        for value, weight in zip(values, np.abs(basis @ vectors).T, strict=True)
    ]
    return sorted(found, key=lambda mode: -abs(mode.eigenvalue))


def unobservable_modes(system: StateSpace) -> list[Mode]:
    """The modes in the null space of [c; c a; c a^2; ...], slowest first. Remembered inputs are known, so left out."""
    n = len(system.a) - system.delay_states
    a, c = system.a[:n, :n], system.c[:, :n]
    lengths = np.linalg.norm(c, axis=1, keepdims=True)
    hidden, rows = np.eye(n), c / np.where(lengths > 0, lengths, 1.0)
    # Orthogonal steps, because powers of a lose its fast modes to rounding.
    while hidden.shape[1] and len(rows):
        _, strengths, directions = np.linalg.svd(rows @ hidden)
        rank = int((strengths > 1e-11).sum())
        rows = directions[:rank] @ hidden.T @ a
        hidden = hidden @ directions[rank:].T
    return modes(a, system.states, hidden)


def require_detectable(system: StateSpace) -> None:
    """A filter exists only if every mode that the outputs miss dies away by itself."""
    for mode in unobservable_modes(system):
        if not mode.decays:
            raise ValueError(
                f"the model is not observable: no output sees {mode}, and it does not decay. "
                "Measure one of these states in matrix c, or take them out of the model"
            )


def require_stable(a: Array, names: Sequence[str], subject: str, cure: str) -> None:
    """Every eigenvalue of a must lie inside the unit circle."""
    for mode in modes(a, names):
        if not mode.decays:
            raise ValueError(f"{subject} is unstable: {mode} does not decay. {cure}")
