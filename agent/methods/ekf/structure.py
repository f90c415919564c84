"""Chang and Hwang's decomposition. `matrix[i, j]` is true where the rate of variable i involves variable j."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from agent.diagnosis.interface import Mask

Path = tuple[int, ...]


def precedence(matrix: Mask) -> list[tuple[int, ...]]:
    """Algorithm A: the blocks of variables that influence each other, causes before effects."""
    _, labels = connected_components(matrix, connection="strong")
    waiting = [tuple(np.flatnonzero(labels == label).tolist()) for label in dict.fromkeys(labels)]
    placed = np.zeros(len(matrix), bool)
    order = []
    while waiting:
        block = next(each for each in waiting if set(np.flatnonzero(matrix[each, :].any(0) & ~placed)) <= set(each))
        waiting.remove(block)
        placed[list(block)] = True
        order.append(block)
    return order


def seen_blocks(matrix: Mask, blocks: Sequence[Path], ends: Sequence[int]) -> list[Path]:
    """Those of Algorithm A's blocks that hold one of `ends`, or lead to one. Effects are taken before their causes."""
    seen = np.isin(np.arange(len(matrix)), ends)
    for block in reversed(blocks):
        seen[list(block)] = matrix[seen][:, block].any()
    return [block for block in blocks if seen[block[0]]]


def tear(matrix: Mask, measured: Sequence[int]) -> Mask:
    """Algorithm B is Algorithm A on this matrix, in which a measured variable influences only itself."""
    torn = matrix.copy()
    torn[:, list(measured)] = False
    return torn | np.eye(len(matrix), dtype=bool)


def distinct_paths(matrix: Mask, parameters: Sequence[int], ends: Sequence[int]) -> dict[int, Path]:
    """A path from as many parameters as can have one, each to an end of its own, shortest in total.

    Among equally short paths, the later of `ends` is taken.
    """
    reached = [_shortest_paths(matrix, parameter) for parameter in parameters]
    cost = np.full((len(parameters), len(ends)), float(len(matrix) + 1) ** 2)
    for row, paths in enumerate(reached):
        for column, end in enumerate(ends):
            if end in paths:
                cost[row, column] = len(paths[end]) - column / (len(ends) ** 2 + 1)
    pairs = np.transpose(linear_sum_assignment(cost)).tolist()
    return {parameters[row]: reached[row][ends[column]] for row, column in pairs if ends[column] in reached[row]}


def equation_count(states: int, corrected: int) -> int:
    """N = r (r + 1) / 2 + n: the differential equations for the covariance of r variables, and for n states."""
    return corrected * (corrected + 1) // 2 + states


def _shortest_paths(matrix: Mask, start: int) -> dict[int, Path]:
    paths: dict[int, Path] = {start: (start,)}
    queue = deque([start])
    while queue:
        cause = queue.popleft()
        for effect in np.flatnonzero(matrix[:, cause]).tolist():
            if effect not in paths:
                paths[effect] = (*paths[cause], effect)
                queue.append(effect)
    return paths
