"""Faults as the operator is told of them: in the tags' units, with their rivals and how sure each is."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from agent.diagnosis.certainty import CONTESTED, certainty_of, rank
from agent.diagnosis.interface import Array, Certainty, Diagnosis, Kind, Mask
from agent.diagnosis.theory.normal_equations import diagonal, eliminate
from agent.methods.kalman import constants as c
from agent.methods.kalman.design import KalmanDesign
from agent.methods.kalman.fault import TrackedFault
from agent.methods.kalman.ladder import given_model_error
from agent.methods.kalman.regimes import Mixture

_DEAD_GAIN = -0.9  # a reading of under a tenth of the truth is no measurement
_ALONE = 0.7  # deviations: with more scatter, the other tags explain under half of a tag's variance
_LISTED = 0.25  # of the weightiest tag's part, for another to be listed as a witness or in an upset


@dataclass(frozen=True, eq=False)
class Geometry:
    """How each suspect stands to the others on the longest rung, in the usual mix of regimes."""

    information: Array  # (suspects, suspects), of their lasting errors
    angles_deg: Array  # (suspects, suspects), between the lasting signatures
    witnessed: Mask  # the others give its offset even without any one of them
    alone: list[int]  # the outputs of which the other tags say little
    scatter: Array  # (tags,), in deviations: of its value as the others give it, sample by sample
    witnesses: tuple[tuple[str, ...], ...]  # the tags whose readings have most say in its true value


@lru_cache(maxsize=2048)
def geometry_of(design: KalmanDesign) -> Geometry:
    regimes, tags = design.regimes, design.roles.tags
    mixture = Mixture.alone(regimes)
    checked = mixture.signatures[0, :, -len(design.roles.outputs) :]
    sample = np.average(checked.mT @ checked, axis=0, weights=regimes.count)
    lasting = given_model_error(sample * design.ladder.usual_weight, np.array(c.NOISE_LEFT), design.ladder.model_error)
    information, others = np.abs(diagonal(lasting)) + 1e-12, 1 - np.eye(len(lasting))
    cosines = np.minimum(np.abs(lasting) / np.sqrt(np.outer(information, information)), 1)
    without_one = information * (1 - (cosines**2 * others)[:, : len(tags)].max(axis=1))
    witnesses = tuple(_weightiest(say, tags) for say in (np.abs(lasting) * others)[:, : len(tags)])
    # Its own recent change is among the features, and must not help.
    own, change = mixture.signatures[0, ..., : len(tags)], mixture.whitening[0, ..., len(tags) : 2 * len(tags)]
    from_others = (own**2).sum(axis=1) - (own * change).sum(axis=1) ** 2 / (change**2).sum(axis=1)
    from_others = np.abs(np.average(from_others, axis=0, weights=regimes.count)) + 1e-12
    scatter = np.sqrt(1 / from_others + 1 / information[: len(tags)])
    alone = np.flatnonzero(scatter[: len(design.roles.outputs)] > _ALONE).tolist()
    witnessed = without_one > c.WITNESSED**-2
    witnessed[alone] = False  # a steady reading's offset is known from its own past, which is no witness
    angles = np.degrees(np.arccos(cosines))
    return Geometry(lasting, angles, witnessed, alone, scatter, tuple(each[:3] for each in witnesses))


def coarsening_without(design: KalmanDesign, lost: Mask, least_share: float) -> Array:
    """(tags,): the factor on each one's standard error. inf where under `least_share` of its information is left."""
    whole = geometry_of(design).information
    shares = np.abs(diagonal(eliminate(whole[None].copy(), lost[None])[0])) / (np.abs(diagonal(whole)) + 1e-12)
    return np.where(lost | (shares < least_share), np.inf, (shares + 1e-12) ** -0.5)[: len(design.roles.tags)]


@dataclass(frozen=True, eq=False)
class Report:
    """A fault between two looks, in which only its age and its suspect's reading change."""

    diagnosis: Diagnosis
    onset: int
    tag: int | None = None  # whose true value can be given

    def at(self, clock: int, read: list[float], expected: list[float], resting: list[int]) -> Diagnosis:
        """By tag: the readings, what the other tags say of them, and for how long any has rested unusually."""
        diagnosis, tag, age = self.diagnosis, self.tag, max(clock - self.onset, 0)
        if tag is None:
            return diagnosis.at(age, diagnosis.size, math.nan)
        zeroed = not read[tag] and abs(expected[tag]) > abs(diagnosis.size) / 2
        if (
            resting[tag] or zeroed or diagnosis.kind == Kind.BROKEN
        ):  # one that may rest is frozen if it should have moved
            dead = diagnosis.kind == Kind.BROKEN or not read[tag]
            diagnosis = replace(diagnosis, kind=Kind.BROKEN if dead else Kind.FROZEN, gain_percent=math.nan)
            return diagnosis.at(age if dead else max(age, resting[tag]), read[tag] - expected[tag], expected[tag])
        size = (
            read[tag] * (1 - 1 / (1 + diagnosis.gain_percent / 100)) if diagnosis.kind == Kind.GAIN else diagnosis.size
        )
        return diagnosis.at(age, size, read[tag] - size)


def report(design: KalmanDesign, fault: TrackedFault, *, doubted: bool) -> Report:
    """`doubted` says that the model itself may be wrong just now."""
    tags, odds, geometry = design.roles.tags, np.array(fault.odds), geometry_of(design)
    if fault.kind == Kind.UPSET:
        return Report(Diagnosis.upset(0, _weightiest(odds, tags)), fault.onset)
    suspect = fault.suspect
    odds[suspect] = odds.max() + 1e-9
    suspects, probabilities = rank(odds)
    declared = suspect >= len(tags)
    alone = not (declared or geometry.witnessed[suspect])
    # A process that has turned rough looks like a noisy instrument.
    weak = not fault.sure_size or fault.kind == Kind.NOISE
    if doubted or alone or weak:
        probabilities = [each * min(CONTESTED / probabilities[0], 1) for each in probabilities]
    scale, kind, gain = float(design.scale[suspect]), Kind.PROCESS if declared else fault.kind, math.nan
    if kind == Kind.GAIN:
        gain = fault.size * scale / math.hypot(scale, design.tags.centre[suspect])
        kind = Kind.BROKEN if gain < _DEAD_GAIN else kind
    # The error on each rival that would look most like this one. A declared fault's is not a reading's.
    alike = geometry.information[suspect, suspects] / (np.abs(diagonal(geometry.information))[suspects] + 1e-12)
    sizes = (
        fault.size * alike * design.scale[suspects] if max(suspects) < len(tags) and math.isnan(gain) else np.zeros(0)
    )
    diagnosis = Diagnosis(
        suspects=tuple(design.suspects[each] for each in suspects),
        probabilities=tuple(probabilities),
        certainty=certainty_of(probabilities[0]),
        kind=kind,
        age=0,
        size=fault.size * scale * (-1 if declared else 1),  # a declared fault reads zero, so its bias is minus its size
        size_error=fault.error * scale,
        gain_percent=100 * gain,
        one_witness=alone,
        witnesses=geometry.witnesses[suspect],
        sizes=tuple(sizes.tolist()) * (len(suspects) > 1),
    )
    return Report(diagnosis, fault.onset, None if declared or kind == Kind.NOISE else suspect)


def dead_diagnosis(design: KalmanDesign, tag: int, kind: Kind, age: int, contested: bool, expected: float) -> Diagnosis:
    """For a reading that screening has found broken or frozen."""
    probability, geometry = CONTESTED if contested else 1.0, geometry_of(design)
    diagnosis = Diagnosis((design.suspects[tag],), (probability,), certainty_of(probability), kind, age)
    if math.isnan(expected):
        return diagnosis
    error = float(geometry.scatter[tag] * design.scale[tag])
    return replace(diagnosis, corrected=expected, size_error=error, witnesses=geometry.witnesses[tag])


def fault_of(design: KalmanDesign, diagnosis: Diagnosis, clock: int) -> TrackedFault | None:
    """The fault behind a standing diagnosis. None for one that is found afresh, as a dead or noisy reading is."""
    names, onset = design.suspects, clock - diagnosis.age
    if diagnosis.kind == Kind.UPSET:
        return TrackedFault(
            0, Kind.UPSET, onset, clock, odds=[float(name in diagnosis.shows_on) for name in design.roles.tags]
        )
    if diagnosis.kind not in (Kind.BIAS, Kind.DRIFT, Kind.GAIN, Kind.PROCESS) or diagnosis.suspects[0] not in names:
        return None
    suspect, chances = (
        names.index(diagnosis.suspects[0]),
        dict(zip(diagnosis.suspects, diagnosis.probabilities, strict=True)),
    )
    scale, hypothesis = float(design.scale[suspect]), suspect
    size = diagnosis.size / scale * (-1 if diagnosis.kind == Kind.PROCESS else 1)
    if diagnosis.kind == Kind.GAIN:
        size, hypothesis = (
            diagnosis.gain_percent / 100 * math.hypot(1, design.tags.centre[suspect] / scale),
            suspect + len(names),
        )
    if not math.isfinite(size):
        return None
    odds = [math.log(chances.get(name, 0) + 1e-6) for name in names]
    fault = TrackedFault(
        hypothesis, diagnosis.kind, onset, onset, size, diagnosis.size_error / scale, odds, looked=clock
    )
    return replace(
        fault,
        sure_size=size * (diagnosis.certainty == Certainty.DEFINITE),
        patience=c.PATIENCE * design.ladder.scales[-1],
    )


def _weightiest(parts: Array, tags: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(tags[tag] for tag in np.argsort(-parts).tolist() if parts[tag] > _LISTED * parts.max())
