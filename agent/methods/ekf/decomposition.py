"""Chooses the states that a suboptimal filter corrects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Mask
from agent.methods.ekf.structure import Path, distinct_paths, equation_count, precedence, seen_blocks, tear


@dataclass(frozen=True)
class Decomposition:
    matrix: Mask  # over the states, then the faults
    blocks: tuple[tuple[str, ...], ...]  # Algorithm A
    torn_blocks: tuple[tuple[str, ...], ...]  # Algorithm B
    paths: dict[str, tuple[str, ...]]  # a fault that is left out has no measurement of its own
    corrected: tuple[str, ...]  # the states in x2, in Algorithm B's order
    integrated: tuple[str, ...]  # x1
    full_count: int
    count: int


def decompose(
    states: Sequence[str],
    faults: Sequence[str],
    rates: Mask,
    outputs: Mask,
    settles: Callable[[Path], bool] = lambda _: True,
) -> Decomposition:
    """`rates` (states, variables) and `outputs` (outputs, variables) are incidence matrices: states, then faults.

    An output that involves one state measures it. Any other output ends a path itself, and tears nothing.
    `settles` says whether a block of states forgets an error by itself. One that does not must be corrected too.
    """
    names = [*states, *faults]
    n = len(states)
    size = len(names)
    direct = (outputs.sum(axis=1) == 1) & outputs[:, :n].any(axis=1)
    measured = list(dict.fromkeys(outputs[direct].argmax(axis=1).tolist()))
    graph = np.eye(size + int((~direct).sum()), dtype=bool)
    graph[:n, :size] |= rates
    graph[size:, :size] = outputs[~direct]
    torn = tear(graph, measured)
    ends = [*measured, *range(size, len(graph))]
    found = distinct_paths(torn, range(n, size), ends)
    blocks, torn_blocks = precedence(graph[:size, :size]), precedence(torn[:size, :size])
    chosen = {at for path in found.values() for at in path}
    for block in seen_blocks(graph, blocks, ends):
        if block[0] < n and not settles(block):
            chosen.update(block)
    corrected = tuple(names[at] for block in torn_blocks for at in block if at in chosen and at < n)
    return Decomposition(
        graph[:size, :size],
        tuple(tuple(names[at] for at in block) for block in blocks),
        tuple(tuple(names[at] for at in block) for block in torn_blocks),
        {names[fault]: tuple(names[at] for at in path if at < size) for fault, path in found.items()},
        corrected,
        tuple(state for state in states if state not in corrected),
        equation_count(n, size),
        equation_count(n, len(corrected) + len(faults)),
    )
