"""A fitted design on a later record. Its filters stay, and so does any regime that the record does not visit."""

from dataclasses import replace

import numpy as np

from agent.diagnosis.fitting import declared
from agent.diagnosis.fitting.training import MIN_SAMPLES, Training
from agent.diagnosis.interface import Array, Counts, Mask
from agent.diagnosis.model import SectionModel
from agent.methods.kalman import constants as c
from agent.methods.kalman.candidates import Candidate, held_out, rounding, with_faults
from agent.methods.kalman.clustering import regimes_of
from agent.methods.kalman.design import KalmanDesign, Regimes
from agent.methods.kalman.held_out import HeldOut, signals_of
from agent.methods.kalman.ladder import least_offsets
from agent.methods.kalman.signals import Signals

_ROUNDS = 3  # a large shift misleads the choice of regime, until most of it has been taken off


def recalibrated(earlier: KalmanDesign, model: SectionModel, training: Training) -> tuple[Candidate, list[str]]:
    """Each regime that the record visits is measured anew. There is a note only if some are not."""
    old, tags, outputs = earlier.regimes, len(model.roles.tags), len(model.roles.outputs)
    bare = [
        declared.without_effects(each.unpacked(), tags, len(earlier.faults), len(model.faults))
        for each in earlier.bank.filters
    ]
    bank, sizes = with_faults(model, training, bare, earlier.bank.products)
    bank = replace(bank, settling=earlier.bank.settling)
    signals = signals_of(bank, training)
    labels = _shifted(earlier, signals_of(earlier.bank, training), training.trusted)[1]
    visited = _visited(old, labels[training.trusted])
    members = labels == np.arange(len(visited))[:, None]
    floor, faint = (
        np.r_[old.floor[:-outputs], rounding(training)],
        np.abs(old.signatures[..., :tags]).sum(axis=(0, 1)) == 0,
    )

    def regimes(rows: Mask) -> Regimes:
        new = regimes_of(bank, signals, rows & members, floor, faint)
        new.signatures[~visited, :, :tags] = old.signatures[~visited, :, :tags]
        for name in ("count", "mean", "covariance"):
            getattr(new, name)[~visited] = getattr(old, name)[~visited]
        return new

    record = held_out(signals._replace(presence=signals.presence * visited[labels]), training, regimes)
    note = (
        f"{(~visited).sum()} of the {len(visited)} operating regimes are not in this record, and keep their baseline."
    )
    return Candidate(bank, sizes, regimes(training.trusted), record), [] if visited.all() else [note]


def with_last_baseline(earlier: KalmanDesign, training: Training) -> tuple[KalmanDesign, Mask]:
    """The design with its baseline where the record ends, and which regimes the record visits."""
    regimes, labels = _shifted(earlier, signals_of(earlier.bank, training), training.trusted, at_end=True)
    tags = training.statistics.first(len(earlier.roles.tags)).widened(earlier.tags)
    return replace(earlier, tags=tags, regimes=regimes, released_as=()), _visited(regimes, labels[training.trusted])


def _shifted(design: KalmanDesign, signals: Signals, trusted: Mask, *, at_end: bool = False) -> tuple[Regimes, Counts]:
    """The regimes, moved by the offsets that the record shows, and each sample's regime."""
    regimes, tags = design.regimes, len(design.roles.tags)
    for _ in range(_ROUNDS):
        record = HeldOut(signals, np.zeros(len(trusted), np.int64), [regimes], design.tags.centre / design.tags.scale)
        labels, systems = np.empty(len(trusted), np.int64), []
        for part, evidence in record.evidence():
            labels[part], own = evidence.regime[0], np.flatnonzero(trusted[part])
            own_systems = evidence.system[0, own, :tags] * np.sqrt(evidence.weight[0, own, None, None])
            systems += list(np.add.reduceat(own_systems, np.arange(0, len(own), c.WINDOW)) if len(own) else ())
        offsets = _last_offsets(np.array(systems), tags) if at_end else least_offsets(np.mean(systems, axis=0), tags)
        regimes = replace(regimes, mean=regimes.mean + regimes.signatures[..., :tags] @ offsets)
    return regimes, labels


def _last_offsets(blocks: Array, tags: int) -> Array:
    """From all the blocks, of [J, g] each, that are within the scatter of one sample from where the record ends."""
    last, offsets = least_offsets(blocks[-4:].mean(axis=0), tags), least_offsets(blocks, tags)
    information = blocks[..., :tags].mean(axis=0) / c.WINDOW
    distances = np.einsum("bi,ij,bj->b", offsets - last, information, offsets - last)
    return least_offsets(blocks[distances <= 4 * max(np.median(distances[-8:]), 1)].mean(axis=0), tags)


def _visited(regimes: Regimes, labels: Counts) -> Mask:
    """Enough to measure: by a fair number of samples, or by most of those that it was fitted on."""
    counts = np.bincount(labels, minlength=len(regimes.count))
    return np.asarray((counts >= np.minimum(MIN_SAMPLES, regimes.count / 2)) | (counts == counts.max()))
