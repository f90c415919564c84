"""Which of a record's unused columns would most improve what a section can detect.

A tag's smallest detectable fault goes with the scatter of its estimate from the other tags. So each candidate is
tried in a static regression on short means, fitted on alternate stretches of the record and judged on the others.
"""

from collections.abc import Mapping

import numpy as np

from agent.commission.proposal.loops import is_command
from agent.commission.proposal.measurements import despiked, moves_in_steps, tracks, why_unusable
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.records import Record
from agent.records.names import find

_MEAN_OVER = 4  # samples
_STRETCHES = 8
_MOST_ROWS, _MOST_CANDIDATES = 5000, 500
_WORTH_SAYING = 0.85  # a detectable size must fall below this share of the present one


def advice_for(model: SectionModel, method: str, record: Record) -> str:
    """A sentence, or nothing if the record has no usable column beside the model's."""
    taken = {find(tag, record.names, record.path): tag for tag in model.roles.tags}
    unused = {
        name: record.values[:, at]
        for at, name in enumerate(record.names)
        if at not in taken and name.isprintable() and not is_command(name, record.names)
    }
    return _advice(
        {tag: record.values[:, at] for at, tag in taken.items()}, unused, model.detectable_by(method), model.spans
    )


def _advice(tags: Mapping[str, Array], unused: Mapping[str, Array], detectable: Array, spans: Array) -> str:
    if not unused:
        return ""
    used = np.column_stack([_means(despiked(column)) for column in tags.values()])
    rows = np.isfinite(used).all(axis=1)
    if rows.sum() < 10 * _STRETCHES:
        return ""
    # The tags that are worst watched count most.
    weights = np.minimum(np.nan_to_num(detectable / np.maximum(spans, 1e-300), nan=1), 1) * (spans > 0)
    ratios = {}  # by candidate: each tag's scatter with it, over that without
    for name, raw in list(unused.items())[:_MOST_CANDIDATES]:
        clean = despiked(raw)
        if why_unusable(raw, clean, len(raw)) or any(
            np.array_equal(raw, each, equal_nan=True) for each in tags.values()
        ):
            continue
        if any(_commands(clean, each) for each in tags.values()):
            continue
        both = np.column_stack([used, _means(clean)])
        both = both[np.isfinite(both).all(axis=1)]
        if len(both) >= max(rows.sum() / 2, 10 * _STRETCHES):
            ratios[name] = np.minimum(_scatter(both)[:-1] / _scatter(both[:, :-1]), 1)
    if not ratios:
        return ""
    best = max(ratios, key=lambda name: float(weights @ (1 - ratios[name])))
    most_helped = np.argsort(-weights * (1 - ratios[best]))[:3].tolist()
    helped = [tag for tag in most_helped if ratios[best][tag] < _WORTH_SAYING]
    if not helped:
        return "No other column of the record would help much."
    effects = [_effect(list(tags)[tag], detectable[tag], ratios[best][tag]) for tag in helped]
    return f"One more tag would help: {best}. With it, {'; '.join(effects)}."


def _commands(candidate: Array, tag: Array) -> bool:
    """A loop makes a reading follow its set point whatever the truth, so that is no witness."""
    return moves_in_steps(candidate) and tracks(tag, candidate)


def _effect(tag: str, detectable: float, share: float) -> str:
    if not np.isfinite(detectable):
        return f"{tag} would be predicted {1 / share:.2g} times as closely"
    then, now = (float(f"{size:.2g}") for size in (detectable * share, detectable))
    return f"errors on {tag} would be found from about {then:g}, against {now:g}"


def _means(column: Array) -> Array:
    means = column[: len(column) // _MEAN_OVER * _MEAN_OVER].reshape(-1, _MEAN_OVER).mean(axis=1)
    return np.asarray(means[:: max(len(means) // _MOST_ROWS, 1)])


def _scatter(values: Array) -> Array:
    """By column: the root-mean-square error of its estimate from the others."""
    values = (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-300)
    even_stretches = np.arange(len(values)) * _STRETCHES // len(values) % 2 == 0
    squares = np.full(values.shape[1], 1e-12)
    for fitted in (even_stretches, ~even_stretches):
        centred = values - values[fitted].mean(axis=0)
        precision = np.linalg.inv(centred[fitted].T @ centred[fitted] / fitted.sum() + 1e-6 * np.eye(values.shape[1]))
        squares += ((centred[~fitted] @ precision / np.diag(precision)) ** 2).mean(axis=0)
    return np.asarray(np.sqrt(squares / 2))
