"""Files whose times each count from a start of their own are runs of one record, and are put end to end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from agent.records.names import bare, names_value
from agent.records.record import Record
from agent.records.series import Series, usual_step

_ELAPSED_MS = 365 * 86_400_000  # smaller stamps are elapsed times, and not dates
_GAP = 10  # samples between runs, so that no filter is carried from one into the next


def are_runs(files: Sequence[Sequence[Series]]) -> bool:
    """Files of different tags, or of one `Value` each, are channels of a single run."""
    spans = [_span(series) for series in files]
    shared = set.intersection(*({bare(one.name) for one in series if not names_value(one.name)} for series in files))
    overlap = max(first for first, _ in spans) < min(last for _, last in spans)
    elapsed = all(0 <= first <= last < _ELAPSED_MS for first, last in spans)
    return len(files) > 1 and bool(shared) and overlap and elapsed


def one_after_another(files: Sequence[Sequence[Series]]) -> tuple[list[tuple[Series, ...]], list[int]]:
    """The files on one clock, and the time at which each now starts."""
    moved: list[tuple[Series, ...]] = []
    starts = [0]
    for series in files:
        first, last = _span(series)
        moved.append(tuple(replace(one, stamps=one.stamps + (starts[-1] - first)) for one in series))
        starts.append(starts[-1] + last - first + (_GAP + 1) * max(usual_step(one.stamps) or 1 for one in series))
    return moved, starts[:-1]


def split(series: Sequence[Series], starts: Sequence[int]) -> Iterator[list[Series]]:
    """Each run is aligned by itself, as it may have a period of its own."""
    for span in pairwise([*starts, np.iinfo(np.int64).max]):
        cuts = [(one, slice(*np.searchsorted(one.stamps, span))) for one in series]
        if run := [
            replace(one, stamps=one.stamps[cut], values=one.values[cut]) for one, cut in cuts if len(one.stamps[cut])
        ]:
            yield run


def end_to_end(runs: Sequence[Record], names: tuple[str, ...]) -> Record:
    """One record, at the longest of the runs' periods."""
    period_s = max(run.period_s for run in runs)
    blocks = []
    for run in runs:
        values = run.at_period(period_s).values
        blocks.append(np.full((len(values) + _GAP, len(names)), np.nan))
        blocks[-1][:-_GAP, [*map(names.index, run.names)]] = values
    values = np.vstack(blocks)[:-_GAP]
    times = (np.arange(len(values)) * round(period_s * 1000)).view("datetime64[ms]")
    notes = tuple(dict.fromkeys(note for run in runs for note in run.notes))
    return Record(runs[0].path, times, names, values, period_s, notes)


def _span(series: Sequence[Series]) -> tuple[int, int]:
    ends = [int(stamp) for one in series if len(one.stamps) for stamp in one.stamps[[0, -1]]]
    return min(ends, default=0), max(ends, default=0)
