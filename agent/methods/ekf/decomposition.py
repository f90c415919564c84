"""Chooses the states that a suboptimal filter corrects, from the structure of the equations alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.diagnosis.interface import Mask
from agent.methods.ekf.structure import distinct_paths, equation_count, precedence, tear


@dataclass(frozen=True)
class Decomposition:
    matrix: Mask  # over the states, then the faults
    blocks: tuple[tuple[str, ...], ...]  # Algorithm A
    torn_blocks: tuple[tuple[str, ...], ...]  # Algorithm B
    paths: dict[str, tuple[str, ...]]  # a fault that is left out has no measurement of its own
    corrected: tuple[str, ...]  # the states in x2
    integrated: tuple[str, ...]  # x1
    full_count: int
    count: int


def decompose(states: Sequence[str], faults: Sequence[str], rates: Mask, outputs: Mask) -> Decomposition:
    """`rates` (states, variables) and `outputs` (outputs, variables) say what involves the states, then the faults.

    An output that involves one state measures it. Any other output ends a path itself, and tears nothing.
    """
    names, n = [*states, *faults], len(states)
    size, direct = len(names), (outputs.sum(axis=1) == 1) & outputs[:, :n].any(axis=1)
    measured = list(dict.fromkeys(outputs[direct].argmax(axis=1).tolist()))
    graph = np.eye(size + int((~direct).sum()), dtype=bool)
    graph[:n, :size] |= rates
    graph[size:, :size] = outputs[~direct]
    found = distinct_paths(graph, range(n, size), [*measured, *range(size, len(graph))])
    paths = {names[fault]: tuple(names[at] for at in path if at < size) for fault, path in found.items()}
    corrected = tuple(state for state in states if any(state in path for path in paths.values()))
    matrix = graph[:size, :size]
    blocks, torn_blocks = (
        tuple(tuple(names[at] for at in block) for block in precedence(each))
        for each in (matrix, tear(matrix, measured))
    )
    integrated = tuple(state for state in states if state not in corrected)
    counts = equation_count(n, size), equation_count(n, len(corrected) + len(faults))
    return Decomposition(matrix, blocks, torn_blocks, paths, corrected, integrated, *counts)
