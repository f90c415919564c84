"""Every tag's present offset, alarm or not.

An error on one tag also moves the estimates of the tags that it contradicts. So the clearest errors are taken first,
and each other tag is estimated with those allowed for.
"""

import numpy as np

from agent.diagnosis.interface import Array, Kind, Mask, TagHealth
from agent.methods.kalman.constants import CLEAR_OFFSET, LEAST_INFORMATION, LIMIT_SIGMAS, MOST_FAULTS
from agent.methods.kalman.design import LOW_16, LOW_SLOWEST, levels
from agent.methods.kalman.lifecycle import PROCESS, Stage
from agent.methods.kalman.section import SectionState
from agent.methods.kalman.statistics import trust

_VIEWS = [LOW_SLOWEST, LOW_16]


def tag_health(section: SectionState, unchecked: Mask, clock: int) -> TagHealth:
    """`unchecked` is (suspects,)."""
    design, memory, faults = section.design, section.memory, section.faults
    n, tags, tables = len(unchecked), design.tags, faults.tables()
    if not unchecked.all():
        section.offsets.follow(faults, clock)
    slow_sums, slow_weights = section.offsets.view()
    sums = np.array([slow_sums, memory.sums[LOW_16]])
    weights = np.array([slow_weights, memory.weights[LOW_16]])
    signatures = tables.signatures[_VIEWS, ..., :n]
    factors = trust(weights, design.views.usual_weight[_VIEWS])
    whitened = (tables.whitening[_VIEWS] @ sums[..., None])[..., 0]
    gram = np.einsum("vk,vkij,vkil->vjl", weights * factors, signatures, signatures)
    match = np.einsum("vk,vki,vkij->vj", factors, whitened, signatures)
    margins = design.views.limits[_VIEWS, 1 : 1 + n] / LIMIT_SIGMAS
    sizes, errors = _clearest_first(gram + LEAST_INFORMATION * np.eye(n), match, margins, ~unchecked)

    monitor = memory.monitor
    readings = memory.recent().readings[: int(design.views.scales[LOW_16])].mean(axis=0)
    readings = (readings + monitor.offset[memory.row]) / (1 - monitor.gain[memory.row])
    usual = weights[0] @ design.regimes.mean / (weights[0].sum() + 1e-12)
    for tag, fault in faults.held.items():
        if tag != PROCESS and fault.stage == Stage.STANDING:
            level = levels(tags, np.array([usual, readings]))[:, tag] if fault.kind == Kind.GAIN else 1
            sizes[:, tag] = fault.size * level
            errors[:, tag] = np.hypot(fault.variance**0.5, section.geometry.slow_error[tag])
    left_out = [tag for tag, fault in faults.held.items() if fault.stage == Stage.LEFT_OUT]
    scale = np.where(unchecked | np.isin(np.arange(n), left_out), np.nan, tags.scale)
    offset, recent = sizes * scale
    error, recent_error = errors * scale
    learned = np.asarray(monitor.learned[memory.row].any(axis=(0, 1)))
    arrays = offset, error, recent, recent_error, tags.centre + tags.scale * readings, learned
    return TagHealth(*(each[: len(design.roles.tags)] for each in arrays))


def _clearest_first(gram: Array, match: Array, margins: Array, checked: Mask) -> tuple[Array, Array]:
    """Sizes and standard errors, (views, suspects). The first view chooses the order."""
    sizes, errors = np.zeros(match.shape), np.zeros(match.shape)
    pending = np.ones(len(checked), bool)
    for _ in range(MOST_FAULTS + 1):
        information = np.maximum(np.diagonal(gram, axis1=1, axis2=2), LEAST_INFORMATION)
        sizes[:, pending] = (match / information)[:, pending]
        errors[:, pending] = (margins / information**0.5)[:, pending]
        clearness = np.abs(sizes[0]) / errors[0] * (checked & pending)
        if clearness[tag := int(clearness.argmax())] < CLEAR_OFFSET:
            break
        pending[tag] = False
        shares = gram[:, :, tag] / gram[:, tag, tag, None]
        gram = gram - shares[..., None] * gram[:, None, tag]
        match = match - shares * match[:, tag, None]
    return sizes, errors
