"""What a design can detect and tell apart."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.method import Isolability
from agent.methods.kalman.allowances import sensitivity, tables_for
from agent.methods.kalman.design import HIGH_GAIN, LOW_VIEWS, KalmanDesign
from agent.methods.kalman.findings import Geometry
from agent.methods.kalman.signatures import step_responses

_SURE_MARGIN = 1.3  # standard deviations above the limit: found nine times in ten


def isolability(design: KalmanDesign) -> Isolability:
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
        detectable = design.tags.scale / (reach * limits / (limits + _SURE_MARGIN)).max(axis=0)
    return Isolability(design.suspects, detectable, Geometry.of(design).angles_deg)


def explain(design: KalmanDesign) -> list[str]:
    count, slowest = len(design.bank.filters), design.views.scales[-1]
    regimes = f"{count} operating regimes, each with its own filters" if count > 1 else "One operating regime"
    geometry, lines = Geometry.of(design), [f"{regimes}. Evidence is kept over about {slowest:,.0f} samples."]
    if alone := [tag for tag, witnessed in zip(design.roles.tags, geometry.witnessed, strict=False) if not witnessed]:
        lines.append(f"Never `definite`, for want of a second witness: {', '.join(alone)}.")
    return lines
