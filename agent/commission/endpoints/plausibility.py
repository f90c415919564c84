"""Whether a reading looks like a mistake in its address's keys, and which other keys would make sense of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

_SMALLEST, _LARGEST = 1e-12, 1e12  # no instrument's unit makes a reading smaller or larger
_ORDINARY = 1e-3, 1e6
_FAR = 10.0  # spans outside the training range

Span = tuple[float, float]


@dataclass(frozen=True)
class Doubt:
    reason: str
    certain: bool  # otherwise the plant may just be in an unusual state


def doubt_about(
    value: float, others: Sequence[tuple[str, float]], allowed: Span | None, trained: Span | None
) -> Doubt | None:
    """`others` are its decodings under other keys. `allowed` is the tag's `range`, and `trained` the training range."""
    absurd = value != 0 and not _SMALLEST < abs(value) < _LARGEST
    near = _widened(trained, 1) if trained else allowed
    cures = [(keys, other) for keys, other in others if _fits(other, near) and _within(other, allowed)]
    if allowed and not allowed[0] <= value <= allowed[1]:
        claim = f"is outside its range, {allowed[0]:g} to {allowed[1]:g}"
        certain = True
    elif absurd and not (trained and trained[0] <= value <= trained[1] and max(map(abs, trained)) > _LARGEST):
        claim = "is no likely reading"
        # A filter that decays leaves a float that is all but zero, which is sound if the tag can be zero.
        certain = bool(cures) or abs(value) > 1 or not (near and _within(0, near))
    elif trained and not _within(value, near) and (cures or not _within(value, _widened(trained, _FAR))) and value:
        claim = f"is far from the {trained[0]:.4g} to {trained[1]:.4g} that the model was fitted on"
        certain = False
    elif not near and abs(value) > _ORDINARY[1] and cures:
        claim = "is very large"
        certain = False
    else:
        return None
    if not near:  # a change of scale can make any number ordinary
        cures = [(keys, other) for keys, other in cures if "scale" not in keys]
    tries = " ".join(f"With `{keys}` it would read {other:.7g}." for keys, other in cures[:2])
    return Doubt(f"{claim}. {tries or 'Check the address, its type and its scaling.'}", certain)


def _fits(value: float, span: Span | None) -> bool:
    return _within(value, span) if span else math.isfinite(value) and _ORDINARY[0] < abs(value) < _ORDINARY[1]


def _within(value: float, span: Span | None) -> bool:
    return span is None or span[0] <= value <= span[1]


def _widened(span: Span, spans: float) -> Span:
    margin = spans * max(span[1] - span[0], 0.05 * max(map(abs, span)))
    return span[0] - margin, span[1] + margin
