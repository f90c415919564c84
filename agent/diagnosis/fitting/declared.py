"""Declared faults, as extra inputs of the filter bank.

Such an input always reads zero while the truth is the fault, so its "bias" is minus the fault's size.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.diagnosis.declared import DeclaredFault
from agent.diagnosis.fitting.training import Training
from agent.diagnosis.theory.residual_filter import Filter
from plants.linear import LinearModel


def with_state_effects(plant: LinearModel, faults: Sequence[DeclaredFault]) -> LinearModel:
    """The plant with one more input, and so one more column of b, for each fault."""
    columns = [np.zeros(len(plant.a)) if fault.states is None else fault.states for fault in faults]
    return replace(
        plant,
        b=np.column_stack([plant.b, *columns]),
        d=None if plant.d is None else np.pad(plant.d, ((0, 0), (0, len(faults)))),
        input_point=np.pad(plant.input_point, (0, len(faults))),
    )


def with_tag_effects(bank: Filter, training: Training, faults: Sequence[DeclaredFault], period_s: float) -> Filter:
    """Adds one last state per fault, its lag, through which it corrects the outputs and inputs."""
    tags, terms = training.roles.tags, bank.feed.shape[1]
    effects = np.zeros((terms, len(faults)))
    for index, fault in enumerate(faults):
        for sign, sizes in ((-1, fault.outputs), (1, fault.inputs)):
            for name, size in sizes.items():
                effects[tags.index(name), index] = sign * size / training.statistics.scale[tags.index(name)]
    poles = np.diag([np.exp(-period_s / fault.lag_s) if fault.lag_s else 0.0 for fault in faults])
    entry = (np.eye(len(faults)) - poles) @ np.eye(len(faults), terms, len(tags))
    passed = np.eye(terms) + effects @ entry
    psi = np.block([[bank.psi, bank.drive @ effects @ poles], [np.zeros((len(faults), len(bank.psi))), poles]])
    read = np.hstack([bank.read, bank.feed @ effects @ poles])
    return Filter(psi, np.vstack([bank.drive @ passed, entry]), read, bank.feed @ passed)


def without_effects(bank: Filter, tags: int, old: int, new: int) -> Filter:
    """A fitted bank with its `old` faults taken out, and room for `new` ones."""
    states = len(bank.psi) - old

    def columns(matrix: np.ndarray) -> np.ndarray:
        return np.hstack([matrix[:, :tags], np.zeros((len(matrix), new)), matrix[:, tags + old :]])

    return Filter(bank.psi[:states, :states], columns(bank.drive[:states]), bank.read[:, :states], columns(bank.feed))
