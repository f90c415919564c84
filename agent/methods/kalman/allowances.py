"""What the tests must allow for, as variance added to the views' covariances.

A missing or faulty tag adds variance along its own signature, which blinds the tests to it and to nothing else.
Doubt in a relation adds variance to that residual alone, so the other relations go on naming.
"""

from collections.abc import Sequence

import numpy as np

from agent.compiled import kernel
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
    filter_of,
)
from agent.methods.kalman.lifecycle import PROCESS, Stage, TrackedFault
from agent.methods.kalman.signatures import step_responses
from agent.methods.kalman.statistics import Whitened, invert_root, whiten

_SURE_MARGIN = 1.3  # standard deviations above the limit, at which a fault is found nine times in ten
_ANYTHING = 10.0  # deviations: the error of a tag that the tests must not look at


def tables_for(
    design: KalmanDesign, doubt: Array | None = None, ignored: Mask | None = None, faults: Sequence[TrackedFault] = ()
) -> Whitened:
    """`doubt` is (views, regimes, outputs), and `ignored` is (suspects,)."""
    arrays, m = design.arrays, len(design.roles.outputs)
    covariances = arrays.covariances.copy()
    doubt = np.zeros(covariances.shape[:3]) if doubt is None else doubt.copy()
    if ignored is not None and ignored.any():
        effects = np.concatenate([arrays.signatures[..., ignored], arrays.steady[..., ignored]], axis=-1)
        effects = effects.swapaxes(0, 1)[FILTER_OF_VIEW]
        covariances += _ANYTHING**2 * effects @ effects.mT
        # A stand-in value is wrong, and each output answers to that with a lag of its own.
        lone = 1 / np.sqrt(1 + _information(design, ignored))
        wrong = STAND_IN_ERROR * np.where(np.flatnonzero(ignored) < m, lone, 1)[:, None]
        peaks = np.abs(step_responses(design)[..., ignored]).max(axis=1).swapaxes(0, 1)[FILTER_OF_VIEW]
        doubt += ((peaks * wrong) ** 2).sum(axis=-1) / design.views.scales[:, None, None] ** 0.5
        # The error of a held input does not average out, and passes through every stage of its response.
        stages = step_responses(design)[..., ignored & (np.arange(len(ignored)) >= m)]
        spread = np.einsum("ktfis,ktfjs->fkij", stages, stages)[FILTER_OF_VIEW] / stages.shape[1]
        covariances += HELD_INPUT_ERROR**2 * spread
    for fault in faults:
        # The fastest view stays open to a standing fault, to see it step back.
        size, first_view = (fault.size, HIGH_1 + 1) if fault.stage == Stage.STANDING else (_ANYTHING, HIGH_1)
        _add_variance(covariances, first_view, arrays.signatures, fault.direction * size)
        if fault.kind == Kind.NOISE:  # its errors stay in the filters, and need not average to zero
            _add_variance(covariances, 0, arrays.steady, fault.direction * _ANYTHING)
        if fault.suspect == PROCESS or fault.kind == Kind.NOISE:
            share = SIGNATURE_ERROR / 2 if fault.suspect == PROCESS else STAND_IN_ERROR
            doubt += (arrays.signatures**2 @ (share * fault.size * fault.direction) ** 2).swapaxes(0, 1)[FILTER_OF_VIEW]
    hypotheses = 2 * len(arrays.zero)
    tables = Whitened(covariances, np.empty((*doubt.shape, hypotheses)), np.empty((*doubt.shape[:2], hypotheses)))
    _whiten(tables, doubt, arrays.information_factor, arrays.signatures, arrays.levels)
    return tables


@kernel
def _add_variance(covariances: Array, first_view: int, signatures: Array, errors: Array) -> None:
    """Along the effect of `errors` on the suspects."""
    regimes, _, outputs, suspects = signatures.shape
    for regime in range(regimes):
        for source in range(2):
            for i in range(outputs):
                for j in range(outputs):
                    one = other = 0.0
                    for tag in range(suspects):
                        if errors[tag]:
                            one += signatures[regime, source, i, tag] * errors[tag]
                            other += signatures[regime, source, j, tag] * errors[tag]
                    for view in range(first_view, VIEWS):
                        if filter_of(view) == source:
                            covariances[view, regime, i, j] += one * other


@kernel
def _whiten(tables: Whitened, doubt: Array, information_factor: Array, signatures: Array, levels: Array) -> None:
    """`tables.whitening` holds the covariances at first."""
    regimes, _, outputs, suspects = signatures.shape
    for view in range(VIEWS):
        for regime in range(regimes):
            whitening, plain = tables.whitening[view, regime], signatures[regime, filter_of(view)]
            for output in range(outputs):
                whitening[output, output] += information_factor[view] * doubt[view, regime, output]
            invert_root(whitening)
            for tag in range(suspects):
                length, level = 0.0, levels[regime, tag]
                for output in range(outputs):
                    tables.signatures[view, regime, output, tag] = effect = whiten(whitening, plain[:, tag], output)
                    tables.signatures[view, regime, output, suspects + tag] = effect * level
                    length += effect * effect
                tables.lengths[view, regime, tag] = length
                tables.lengths[view, regime, suspects + tag] = length * level**2


def _information(design: KalmanDesign, tags: Mask) -> Array:
    """(regimes, tags): one over the variance with which the other tags give each of these."""
    effects = design.bank.signatures[:, LOW_GAIN][..., tags]
    return np.asarray((effects * np.linalg.solve(design.views.covariances[LOW_16], effects)).sum(axis=1))


def sensitivity(design: KalmanDesign, tables: Whitened) -> Array:
    """(views, hypotheses): each test over its limit under a unit fault, in the usual mix of regimes."""
    found, arrays = np.zeros((VIEWS, tables.lengths.shape[2])), design.arrays
    _sensitivity(found, tables.lengths, arrays.usual_weight, arrays.share, arrays.limits)
    return found


@kernel
def _sensitivity(found: Array, lengths: Array, usual: Array, share: Array, limits: Array) -> None:
    for view in range(VIEWS):
        most = 0.0
        for weight in usual[view]:
            most = max(most, weight)
        for regime in range(len(share)):
            weight = min(share[regime] * most, usual[view, regime])
            for each in range(found.shape[1]):
                found[view, each] += 2 * weight / (weight + usual[view, regime]) * lengths[view, regime, each]
        for each in range(found.shape[1]):
            found[view, each] = np.sqrt(found[view, each]) / limits[view, 1 + each]


def smallest_detectable(design: KalmanDesign) -> Array:
    """(suspects,): the sudden bias that is found nine times in ten, in each one's unit; inf for never."""
    tables, views, n = tables_for(design), design.views, len(design.suspects)
    # A high-gain view sees only as much of a step as its filter has not absorbed.
    average = np.zeros(tables.signatures[..., :n].shape)
    peak = np.zeros(tables.lengths[..., :n].shape)
    for response in step_responses(design)[:, :, HIGH_GAIN].swapaxes(0, 1):
        average += (response - average) / views.scales[:, None, None, None]
        peak = np.maximum(peak, ((tables.whitening @ average) ** 2).sum(axis=-2))
    lengths = np.where(LOW_VIEWS[:, None, None], tables.lengths[..., :n], peak)
    reach = sensitivity(design, tables._replace(lengths=np.tile(lengths, 2)))[:, :n]
    limits = views.limits[:, 1 : 1 + n]
    with np.errstate(divide="ignore"):
        return np.asarray(design.tags.scale / (reach * limits / (limits + _SURE_MARGIN)).max(axis=0))
