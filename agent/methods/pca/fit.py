"""Designs `pca` and `kernel-pca`. The alarm limit is measured on stretches that the components were not fitted to."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.ndimage import median_filter

from agent.diagnosis.fitting.limits import MIN_SAMPLES, input_range, measured_limit, short_record_notes
from agent.diagnosis.fitting.regression import folds
from agent.diagnosis.interface import Array, Mask
from agent.diagnosis.method import Progress
from agent.diagnosis.model import SectionModel
from agent.methods.pca.check import unwatched
from agent.methods.pca.components import kernel_space, linear_space
from agent.methods.pca.design import PcaDesign, Space
from agent.methods.pca.kernel import KernelSpace

_WIDTHS = (10, 40, 160, 640, 2560)  # times the number of tags
_HEADROOM = 4.0  # of a kernel's index over the alarm limit, for a reading far from all normal ones
_SIZED_PER_FOLD = 20
_WILD = 8.0  # standard deviations
_SAMPLES_PER_TAG = 5

FindSpace = Callable[..., Space]


def fit(model: SectionModel, values: Array, progress: Progress, kernel: bool = False) -> tuple[PcaDesign, list[str]]:
    """With `kernel`, takes the narrowest width whose index can rise well above its alarm limit."""
    kernels = [partial(kernel_space, width=float(each * values.shape[1])) for each in _WIDTHS]
    finders: Sequence[FindSpace] = kernels if kernel else [linear_space]
    rows, watched = _training_rows(model, values)
    mean, scale = rows.mean(axis=0), rows.std(axis=0, ddof=1)
    points = (rows - mean) / scale
    for find in finders:
        space = find(points)
        unseen, errors = _held_out(points, find, space)
        limit = max(float(measured_limit(np.sqrt(unseen), model)) ** 2, space.limits.combined)
        if not isinstance(space, KernelSpace) or space.far_index > _HEADROOM * limit:
            break
    else:
        raise ValueError(
            "Parts of this record are so unlike the rest that kernel-pca could never raise an alarm. "
            "Leave out stops and upsets, or use the method pca."
        )
    size_error = np.sqrt((errors**2).mean(axis=0)) * scale
    design = PcaDesign(model.roles, watched, mean, scale, space, limit, size_error, *input_range(model, values))
    notes = unwatched(design) + short_record_notes(points)
    if len(points) < _SAMPLES_PER_TAG * space.tags:
        notes.append(f"The record is too short for {space.tags} tags, so only large faults will be found.")
    return design, notes


def _training_rows(model: SectionModel, values: Array) -> tuple[Array, Mask]:
    """The complete samples without spikes, as (samples, watched), and which tags are watched."""
    known = np.isfinite(values)
    rows = values[known.all(axis=1)]
    if len(rows) < MIN_SAMPLES:
        raise ValueError(
            f"Only {len(rows)} samples have every tag good, and PCA needs {MIN_SAMPLES}. Give a longer record, or "
            f"leave out the tag with the fewest, {model.roles.tags[int(known.sum(axis=0).argmin())]}."
        )
    smooth = median_filter(rows, size=(3, 1), mode="mirror")
    watched = np.asarray(np.ptp(smooth, axis=0) > 0)
    if watched.sum() < 2 or not watched[: len(model.roles.outputs)].any():
        raise ValueError("PCA needs two tags that move in the record, one of them an output. Add tags to the section.")
    rows, smooth = rows[:, watched], smooth[:, watched]
    return rows[(np.abs(rows - smooth) <= _WILD * smooth.std(axis=0)).all(axis=1)], watched


def _held_out(points: Array, find: FindSpace, whole: Space) -> tuple[Array, Array]:
    """The combined index of every sample, and the reconstruction errors of some, each by a fit to the other folds."""
    indices, errors = [], []
    for fold in folds(len(points)):
        rest = np.delete(points, fold, axis=0)
        centre = rest.mean(axis=0)
        space = find(rest - centre, components=len(whole.variances))
        unseen = points[fold] - centre
        indices.append(space.limits.combine(*space.indices(unseen)))
        errors += [space.reconstruct(point)[1] for point in unseen[:: max(1, len(unseen) // _SIZED_PER_FOLD)]]
    return np.concatenate(indices), np.array(errors)
