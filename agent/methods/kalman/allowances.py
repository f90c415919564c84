"""What the tests must allow for, as variance added to the views' covariances.

A missing or faulty tag adds variance along its own signature, which blinds the tests to it and to nothing else.
Doubt in a relation adds variance to that residual alone, so the other relations go on naming.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from agent.diagnosis.interface import Array, Kind, Mask
from agent.methods.kalman.constants import HELD_INPUT_ERROR, SIGNATURE_ERROR, STAND_IN_ERROR
from agent.methods.kalman.design import (
    FILTER_OF_VIEW,
    HIGH_1,
    HIGH_GAIN,
    LOW_16,
    LOW_GAIN,
    LOW_VIEWS,
    VIEWS,
    KalmanDesign,
    levels,
)
from agent.methods.kalman.lifecycle import PROCESS, Stage, TrackedFault
from agent.methods.kalman.signatures import step_responses
from agent.methods.kalman.statistics import Whitened, hypotheses

_SURE_MARGIN = 1.3  # standard deviations above the limit: found nine times in ten
_ANYTHING = 10.0  # deviations: the error of a tag that the tests must not look at


def tables_for(
    design: KalmanDesign, doubt: Array | float = 0.0, ignored: Mask | None = None, faults: Sequence[TrackedFault] = ()
) -> Whitened:
    """`doubt` is (views, regimes, outputs), and `ignored` is (suspects,)."""
    views, m = design.views, len(design.roles.outputs)
    signatures = design.bank.signatures.swapaxes(0, 1)[FILTER_OF_VIEW]
    steady = design.bank.steady.swapaxes(0, 1)[FILTER_OF_VIEW]
    covariances, doubt = views.covariances.copy(), doubt + np.zeros(signatures.shape[:3])
    if ignored is not None and ignored.any():
        effects = np.concatenate([signatures[..., ignored], steady[..., ignored]], axis=-1)
        covariances += _ANYTHING**2 * effects @ effects.mT
        # A stand-in value is wrong, and each output answers to that with a lag of its own.
        lone = 1 / np.sqrt(1 + _information(design, ignored))
        wrong = STAND_IN_ERROR * np.where(np.flatnonzero(ignored) < m, lone, 1)[:, None]
        peaks = np.abs(step_responses(design)[..., ignored]).max(axis=1).swapaxes(0, 1)[FILTER_OF_VIEW]
        doubt += ((peaks * wrong) ** 2).sum(axis=-1) / views.scales[:, None, None] ** 0.5
        # The error of a held input does not average out, and passes through every stage of its response.
        stages = step_responses(design)[..., ignored & (np.arange(len(ignored)) >= m)]
        spread = np.einsum("ktfis,ktfjs->fkij", stages, stages)[FILTER_OF_VIEW] / stages.shape[1]
        covariances += HELD_INPUT_ERROR**2 * spread
    for fault in faults:
        effect = signatures @ fault.direction
        # The fastest view stays open to a standing fault, to see it step back.
        sizes = np.where(np.arange(VIEWS) == HIGH_1, 0, fault.size) if fault.stage == Stage.STANDING else _ANYTHING
        effect = effect * np.reshape(sizes, (-1, 1, 1))
        covariances += effect[..., None] * effect[..., None, :]
        if fault.kind == Kind.NOISE:  # its errors stay in the filters, and need not average to zero
            lasting = _ANYTHING * steady @ fault.direction
            covariances += lasting[..., None] * lasting[..., None, :]
        if fault.suspect == PROCESS or fault.kind == Kind.NOISE:
            share = SIGNATURE_ERROR / 2 if fault.suspect == PROCESS else STAND_IN_ERROR
            doubt += (share * fault.size) ** 2 * (signatures**2 @ fault.direction**2)
    # Doubt is a standard deviation as it stands, so the margin that a limit holds must not multiply it.
    covariances += (design.honesty[:, None, None] * doubt)[..., None] * np.eye(m)
    return Whitened.of(covariances, hypotheses(signatures, levels(design.tags, design.regimes.mean)))


def _information(design: KalmanDesign, tags: Mask) -> Array:
    """(regimes, tags): one over the variance with which the other tags give each of these."""
    effects = design.bank.signatures[:, LOW_GAIN][..., tags]
    return np.asarray((effects * np.linalg.solve(design.views.covariances[LOW_16], effects)).sum(axis=1))


def sensitivity(design: KalmanDesign, tables: Whitened) -> Array:
    """(views, hypotheses): each test over its limit under a unit fault, in the usual mix of regimes."""
    usual = design.views.usual_weight
    weights = usual * np.minimum(design.regimes.share / (usual / usual.max(axis=1, keepdims=True)), 1)
    information = np.einsum("vk,vkh->vh", 2 * weights / (weights + usual), tables.lengths)
    return np.asarray(np.sqrt(information) / design.views.limits[:, 1:])


def smallest_detectable(design: KalmanDesign) -> Array:
    """(suspects,): the sudden bias that is found nine times in ten, in each one's unit; inf for never."""
    tables, views, n = tables_for(design), design.views, len(design.suspects)
    # A high-gain view sees only as much of a step as its filter has not absorbed.
    average, peak = np.zeros(tables.signatures[..., :n].shape), np.zeros(tables.lengths[..., :n].shape)
    for response in step_responses(design)[:, :, HIGH_GAIN].swapaxes(0, 1):
        average += (response - average) / views.scales[:, None, None, None]
        peak = np.maximum(peak, ((tables.whitening @ average) ** 2).sum(axis=-2))
    lengths = np.where(LOW_VIEWS[:, None, None], tables.lengths[..., :n], peak)
    reach = sensitivity(design, replace(tables, lengths=np.tile(lengths, 2)))[:, :n]
    limits = views.limits[:, 1 : 1 + n]
    with np.errstate(divide="ignore"):
        return np.asarray(design.tags.scale / (reach * limits / (limits + _SURE_MARGIN)).max(axis=0))
