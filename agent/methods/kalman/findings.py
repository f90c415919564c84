"""Faults as the operator is told of them: in the tags' units, with their rivals and how sure each is."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from agent.diagnosis.certainty import CONTESTED, certainty_of, shortlist
from agent.diagnosis.interface import Array, Finding, Kind
from agent.methods.kalman.allowances import tables_for
from agent.methods.kalman.constants import (
    CONFIRM_AFTER,
    LIMIT_SIGMAS,
    NAMED_BEFORE,
    SETTLE_AFTER,
    SHOWS_ON,
    WITNESS_SHARE,
    WITNESSED,
)
from agent.methods.kalman.design import LOW_1, LOW_16, LOW_SLOWEST, KalmanDesign
from agent.methods.kalman.faults import Faults
from agent.methods.kalman.lifecycle import PROCESS, TrackedFault


@dataclass(frozen=True, eq=False)
class Geometry:
    """How each suspect stands to the others, in the usual mix of regimes. Arrays are (suspects,)."""

    design: KalmanDesign
    angles_deg: Array  # (suspects, suspects), between the lasting signatures
    witnessed: Array  # the others predict it even without any one of them
    scatter: Array  # of its value as the others give it, sample by sample
    slow_error: Array  # of its offset, after any time
    witnesses: tuple[tuple[str, ...], ...]  # the tags whose readings have most say in its true value

    @classmethod
    def of(cls, design: KalmanDesign) -> "Geometry":
        n = len(design.suspects)
        signatures = tables_for(design).signatures[..., :n]
        grams = np.einsum("k,vkij,vkil->vjl", design.regimes.share, signatures, signatures)
        information = np.diagonal(grams, axis1=1, axis2=2) + 1e-12
        cosines = np.minimum(np.abs(grams) / np.sqrt(information[:, None] * information[..., None]), 1)
        without_one = information[LOW_1] * (1 - (cosines[LOW_1] ** 2 * (1 - np.eye(n))).max(axis=1))
        slow = design.views.limits[LOW_SLOWEST, 1 : 1 + n] / LIMIT_SIGMAS / information[LOW_SLOWEST] ** 0.5
        angles = np.degrees(np.arccos(cosines[LOW_16]))
        say = np.abs(grams[LOW_16]) / information[LOW_16, :, None] * (1 - np.eye(n))
        tags = design.roles.tags
        witnesses = tuple(
            tuple(tags[tag] for tag in np.argsort(-row)[:3] if row[tag] > WITNESS_SHARE * row.max())
            for row in say[:, : len(tags)]
        )
        return cls(design, angles, without_one > 1 / (1 - WITNESSED), information[LOW_16] ** -0.5, slow, witnesses)


@dataclass(frozen=True, eq=False)
class Report:
    """A fault between two reviews, in which only its age and its suspect's reading change."""

    finding: Finding
    began: int
    tag: int | None  # whose true value can be given
    gain: float  # the share of the reading that is error
    substituted: bool = False

    def at(self, clock: int, raw: list[float], estimated: list[float]) -> Finding:
        """`raw` and `estimated` are the suspects' readings in their units: as read, and with stand-ins."""
        finding, tag = self.finding, self.tag
        if tag is None:
            return finding.at(max(clock - self.began, 0), finding.size, finding.corrected)
        size = self.gain * raw[tag] if self.gain else finding.size
        return finding.at(max(clock - self.began, 0), size, estimated[tag] if self.substituted else raw[tag] - size)


def reports(faults: Faults, geometry: Geometry) -> list[Report]:
    """Held instruments, oldest first, then the one being decided, then the process."""
    shown = dict(faults.held)
    if (fault := faults.open) and fault.shown:
        unproven = fault.upset_for > SETTLE_AFTER and fault.explained_for < CONFIRM_AFTER / 2
        shown.setdefault(PROCESS if unproven else fault.suspect, fault)
    upset = shown.pop(PROCESS, None)
    found = [_instrument(faults.design, geometry, fault) for fault in shown.values()]
    if upset:
        effects = np.abs(upset.direction) / geometry.scatter
        tags = [tag for tag in np.argsort(-effects).tolist() if effects[tag] > SHOWS_ON * effects.max()]
        found.append(Report(Finding.upset(0, tuple(faults.design.suspects[tag] for tag in tags)), upset.began, None, 0))
    return found


def dead_instrument(geometry: Geometry, tag: int, kind: Kind, began: int, *, seen: bool, contested: bool) -> Report:
    """For a broken or frozen instrument. With `seen`, the other tags give its value."""
    design = geometry.design
    estimated = seen and tag < len(design.roles.outputs)
    error = float(geometry.scatter[tag] * design.tags.scale[tag]) if estimated else np.nan
    probability = CONTESTED if contested else 1.0
    finding = Finding((design.suspects[tag],), (probability,), certainty_of(probability), kind, 0, size_error=error)
    finding = replace(finding, witnesses=geometry.witnesses[tag] if estimated else ())
    return Report(finding, began, tag if estimated else None, 0, substituted=True)


def _instrument(design: KalmanDesign, geometry: Geometry, fault: TrackedFault) -> Report:
    tag, declared = fault.suspect, fault.suspect >= len(design.roles.tags)
    if fault.stuck:
        return dead_instrument(geometry, tag, fault.kind, fault.began, seen=True, contested=fault.contested)
    log_odds = fault.log_odds.tolist()
    least = itertools.cycle(fault.least_odds.tolist())
    odds = [min(max(math.exp(min(each - log_odds[tag], 0)), next(least)), 1 - 1e-9) for each in log_odds]
    if fault.named_before != PROCESS:
        odds[fault.named_before] = max(odds[fault.named_before], NAMED_BEFORE)
    odds[tag] = 1
    suspects, probabilities = shortlist(np.divide(odds, sum(odds)), 4)
    alone = not (declared or geometry.witnessed[tag])
    # A process that has turned rough looks like a noisy instrument, and an error that has faded like none.
    doubted = alone or fault.kind == Kind.NOISE or fault.contested or fault.size**2 < 4 * fault.variance
    if doubted:
        probabilities = [each * min(CONTESTED / probabilities[0], 1) for each in probabilities]
    scale, centre = float(design.tags.scale[tag]), float(design.tags.centre[tag])
    gain = fault.size * scale / math.hypot(scale, centre) if fault.kind == Kind.GAIN else 0.0
    finding = Finding(
        suspects=tuple(design.suspects[each] for each in suspects),
        probabilities=tuple(probabilities),
        certainty=certainty_of(probabilities[0]),
        kind=Kind.PROCESS if declared else fault.kind,
        age=0,
        size=fault.size * scale * (-1 if declared else 1),
        size_error=float(math.hypot(fault.variance**0.5, min(geometry.slow_error[tag], abs(fault.size) / 10)) * scale),
        gain_percent=float(100 * gain / max(1 - gain, 0.1)) if gain else np.nan,
        one_witness=alone,
        witnesses=geometry.witnesses[tag],
    )
    return Report(finding, fault.began, None if declared or fault.kind == Kind.NOISE else tag, float(gain))
