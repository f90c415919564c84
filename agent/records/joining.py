"""Several files' tags as one set. A name means one tag, unless two files give it different values at the same times."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from agent.records.names import folded, names_value, split_unit
from agent.records.series import Series

Pieces = list[tuple[Path, Series]]


def joined(files: Mapping[Path, tuple[Series, ...]], notes: list[str]) -> tuple[Series, ...]:
    if len(files) == 1:
        return next(iter(files.values()))
    keys = _keys(files.values())
    pieces: dict[tuple[str, int], Pieces] = {}
    for path, series in files.items():
        seen: Counter[str] = Counter()
        for one in series:
            key = keys[one.name]
            seen[key] += 1
            pieces.setdefault((key, seen[key]), []).append((path, one))
    return tuple(one for same in pieces.values() for one in _as_tags(same, notes))


def _keys(files: Collection[tuple[Series, ...]]) -> dict[str, str]:
    """Names of one tag may differ in case, spaces and a unit that one leaves out, unless a file holds both."""
    stems = {one.name: folded(split_unit(one.name)[0]) for series in files for one in series}
    counts = [Counter(stems[one.name] for one in series) for series in files]
    stated = {(stem, folded(split_unit(name)[1])) for name, stem in stems.items()}
    units = Counter(stem for stem, unit in stated if unit)
    apart = {stem for count in (*counts, units) for stem, times in count.items() if times > 1}
    return {name: name if stem in apart else stem for name, stem in stems.items()}


def _as_tags(same: Pieces, notes: list[str]) -> list[Series]:
    first = same[0][1]
    if any(_disagree(one, other) for (_, one), (_, other) in combinations(same, 2)):
        stems = [stem(path) for path, _ in same]
        stems = stems if len(set(stems)) == len(stems) else [str(path) for path, _ in same]
        names = stems if names_value(first.name) else [f"{each}.{first.name}" for each in stems]
        notes.append(
            f"{first.name!r} differs between files at the same times. It is now the tags {', '.join(names[:5])}."
        )
        return [replace(one, name=name, heading="") for name, (_, one) in zip(names, same, strict=True)]
    if len(same) > 1 and names_value(first.name):
        notes.append(f"{first.name!r} in {len(same)} files was taken for one tag, as their times follow one another.")
    stamps = np.concatenate([one.stamps for _, one in same])
    values = np.concatenate([one.values for _, one in same])
    order = np.argsort(stamps, kind="stable")
    return [replace(first, stamps=stamps[order], values=values[order])]


def stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _disagree(one: Series, other: Series) -> bool:
    """Exports of one tag may overlap, but then they mostly hold the same samples."""
    if not len(one.stamps) or not len(other.stamps):
        return False
    shared = min(one.stamps[-1], other.stamps[-1]) - max(one.stamps[0], other.stamps[0])
    if shared * 2 <= min(np.ptp(one.stamps), np.ptp(other.stamps)):
        return False
    _, here, there = np.intersect1d(one.stamps, other.stamps, return_indices=True)
    values = one.values[here], other.values[there]
    known = np.isfinite(values[0] + values[1])
    return not len(here) or np.isclose(*values, rtol=1e-3)[known].sum() * 2 < known.sum()
