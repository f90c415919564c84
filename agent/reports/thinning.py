"""Long series, cut down to what a page can show without losing a peak or a brief alarm."""

import numpy as np
from numpy.typing import NDArray

from agent.diagnosis.interface import Array, Mask

BINS = 400


def envelope(values: Array) -> tuple[NDArray[np.intp], Array]:
    """Samples and values of each bin's least and greatest, in time order. A bin with no number is a gap."""
    width = -(-len(values) // BINS)
    rows = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    good = np.isfinite(rows)
    picks = np.column_stack([np.where(good, rows, np.inf).argmin(axis=1), np.where(good, rows, -np.inf).argmax(axis=1)])
    samples = np.unique(picks + width * np.arange(len(rows))[:, None])
    return samples, np.where(np.isfinite(values[samples]), values[samples], np.nan)


def bands(values: Array) -> tuple[NDArray[np.intp], Array]:
    """The middle sample of each of fewer, wider bins, and (3, bins): its 2nd percentile, its mean, and its 98th."""
    parts = np.array_split(np.arange(len(values)), BINS // 3)
    known = [each[np.isfinite(each)] for each in (values[part] for part in parts)]
    rows = [
        (np.quantile(each, 0.02), each.mean(), np.quantile(each, 0.98)) if len(each) else (np.nan,) * 3
        for each in known
    ]
    return np.array([part[len(part) // 2] for part in parts]), np.transpose(rows)


def stretches(mask: Mask) -> list[tuple[int, int]]:
    """The first sample, and the one after the last, of each run of bins in which the mask is ever true."""
    width = -(-len(mask) // BINS)
    binned = np.logical_or.reduceat(mask, np.arange(0, len(mask), width))
    edges = np.minimum(np.flatnonzero(np.diff(binned, prepend=False, append=False)) * width, len(mask)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
