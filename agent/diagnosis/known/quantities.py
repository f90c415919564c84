"""From a section's instruments to the tags of its learned model, and from that model's verdicts back again."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from agent.diagnosis.certainty import CONTESTED, certainty_of, shortlist
from agent.diagnosis.interface import Array, Diagnosis, Kind
from agent.diagnosis.known import kinds
from agent.diagnosis.known.design import KnownDesign
from agent.diagnosis.known.knowledge import value_of

_WATCHED_ITSELF = 0.2  # on the odds of an instrument behind a formula, if the model would also have named it directly


def comparable(designs: Sequence[KnownDesign], values: Array, before: Array) -> Array:
    """`values` is (samples, sections, tags), and `before` the sample before them."""
    known, tags, found = designs[0].knowledge, designs[0].roles.tags, values.copy()
    if angles := [tags.index(tag) for tag in known.angles]:
        found[..., angles] = kinds.aligned(values[..., angles], np.array([each.centres[angles] for each in designs]))
    if counters := [tags.index(tag) for tag in known.counters]:
        found[..., counters] = kinds.rates(values[..., counters], before[..., counters], designs[0].period_s)
    for loop in known.loops:
        own, (shut, opened) = [tags.index(tag) for tag in (loop.valve, loop.position) if tag], loop.travel
        found[..., own] = (values[..., own] - shut) * (100 / (opened - shut))
    return found


def of_tags(design: KnownDesign, names: Sequence[str], readings: Array) -> Array:
    """(..., names), from `comparable` readings. A name may be a formula."""
    by_name, formulas = (
        dict(zip(design.roles.tags, np.moveaxis(readings, -1, 0), strict=True)),
        design.knowledge.formulas,
    )
    return np.stack(
        [value_of(formulas[name], by_name) if name in formulas else by_name[name] for name in names], axis=-1
    )


def on_instruments(design: KnownDesign, found: Sequence[Diagnosis], readings: Array) -> list[Diagnosis]:
    """A formula's fault goes to the instruments behind it, unless one of those has a fault that explains it."""
    known = design.knowledge
    if not known.formulas:
        return list(found)
    named = {each.subject for each in found}
    kept = (
        each for each in found if each.subject not in known.formulas or named.isdisjoint(known.behind(each.subject))
    )
    return [_blamed(design, each, readings) for each in kept]


def _blamed(design: KnownDesign, diagnosis: Diagnosis, readings: Array) -> Diagnosis:
    known, tags = design.knowledge, design.roles.tags
    diagnosis = replace(
        diagnosis, shows_on=known.behind(*diagnosis.shows_on), witnesses=known.behind(*diagnosis.witnesses)
    )
    if known.formulas.keys().isdisjoint(diagnosis.suspects):
        return diagnosis
    chances: dict[str, float] = {}
    sizes: dict[str, float] = {}
    for name, chance in zip(diagnosis.suspects, diagnosis.probabilities, strict=True):
        parts = (
            _parts(design, name, diagnosis.size_of(name), readings)
            if name in known.formulas
            else {name: (1, diagnosis.size_of(name))}
        )
        for tag, (share, size) in parts.items():
            chances[tag] = chances.get(tag, 0) + chance * share
            sizes.setdefault(tag, size)
    places, listed = shortlist(np.array(list(chances.values())))
    suspects = tuple(list(chances)[each] for each in places)
    listed = [each * min(CONTESTED / listed[0], 1) for each in listed] if len(listed) > 1 else listed
    size, own = sizes[suspects[0]], suspects[0] == diagnosis.subject
    return replace(
        diagnosis,
        suspects=suspects,
        probabilities=tuple(listed),
        certainty=certainty_of(listed[0]),
        kind=diagnosis.kind if own or diagnosis.kind in (Kind.DRIFT, Kind.NOISE) else Kind.BIAS,
        size=abs(size) if diagnosis.kind == Kind.NOISE else size,
        size_error=abs(diagnosis.size_error * size / diagnosis.size) if diagnosis.size else math.nan,
        corrected=readings[tags.index(suspects[0])] - size
        if suspects[0] in tags and diagnosis.kind != Kind.NOISE
        else math.nan,
        gain_percent=diagnosis.gain_percent if own else math.nan,
        sizes=tuple(sizes[each] for each in suspects),
    )


def _parts(design: KnownDesign, formula: str, size: float, readings: Array) -> Mapping[str, tuple[float, float]]:
    """Each instrument's share of the blame, and its error. One that needs fewer of its tolerances is the likelier."""
    behind, slopes = (
        design.knowledge.behind(formula),
        design.slopes(formula, np.where(np.isnan(readings), design.centres, readings)),
    )
    places = [design.roles.tags.index(tag) for tag in behind]
    least, share = np.array([design.knowledge.tolerances.get(tag, (0, 0)) for tag in behind], float).T
    effects = np.nan_to_num(np.abs(slopes[places]) * np.fmax(least, share * np.abs(readings[places])))
    weights = effects if effects.all() else np.ones(len(behind))
    weights = weights * np.where(np.isin(behind, design.planned.outputs), _WATCHED_ITSELF, 1)
    sizes = size / np.where(slopes[places] != 0, slopes[places], np.nan)
    return dict(zip(behind, zip((weights / weights.sum()).tolist(), sizes.tolist(), strict=True), strict=True))
