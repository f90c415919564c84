"""A comparison in words, for the terminal and the report alike."""

from agent.commission.evaluation.comparison import Comparison
from agent.commission.evaluation.ranking import ALARM_COST, MethodTotals
from agent.wording import formats

HEADS = (
    "rank",
    "method",
    "false alarms",
    "watched",
    "right tag",
    "detected",
    "definite but wrong",
    "delay",
    "points",
    "could rank",
    "chance of first",
)
_CLEAR = 0.1  # the odds on the method in use against the best, below which it is clearly beaten


def basis(found: Comparison) -> str:
    return (
        f"Designed on the first {found.design_samples:,} samples, and tried on the other {found.trial_samples:,}. "
        "Points are the percentage of faults named right, less that of those definite but wrong, "
        f"less {ALARM_COST:g} for each 1% of the time in false alarm."
    )


def rows(found: Comparison) -> list[tuple[str, ...]]:
    return [
        (
            str(rank),
            f"{each.method} (in use)" if each.method == found.method else each.method,
            _false_alarms(each),
            formats.share(each.watched, found.evaluations[each.method].quiet.samples),
            f"{each.right}/{each.trials}",
            f"{each.detected}/{each.trials}",
            str(each.definite_but_wrong),
            "-" if each.delay_s is None else formats.span(each.delay_s),
            f"{placing.points:.0f}",
            " to ".join(map(str, dict.fromkeys(placing.ranks))),
            f"{placing.chance_first:.0%}",
        )
        for rank, each in enumerate(found.ranking, 1)
        for placing in [found.placings[each.method]]
    ]


def advice(found: Comparison) -> str:
    best = found.ranking[0]
    if best.blind:
        return "No method found a fault. Give larger sizes with --size, or a record in which the plant moves."
    own = found.placings.get(found.method)
    if best.method == found.method:
        verdict = f"Keep {best.method}: no method did better."
    elif own and own.chance_first > _CLEAR * found.placings[best.method].chance_first:
        verdict = (
            f"{best.method} ranks first, but {found.method} is too close behind for these trials to justify a change."
        )
    else:
        verdict = f"{best.method} ranks first. To use it, set `method: {best.method}` and run `plantwatch calibrate`."
    if best.false_alarms:
        verdict += " It raised false alarms, so try a longer record of normal running too."
    return verdict


def reasons(found: Comparison) -> list[str]:
    return [f"{method}: {reason[:1].upper()}{reason[1:].rstrip('.')}." for method, reason in found.left_out.items()]


def remarks(found: Comparison) -> list[str]:
    """Each note once, after the methods that gave it unless all did."""
    givers: dict[str, list[str]] = {}
    for method, result in found.evaluations.items():
        for note in dict.fromkeys((*found.design_notes[method], *result.notes)):
            givers.setdefault(note, []).append(method)
    everyone = list(found.evaluations)
    shared = [note for note, methods in givers.items() if methods == everyone]
    return shared + [f"{', '.join(methods)}: {note}" for note, methods in givers.items() if methods != everyone]


def _false_alarms(each: MethodTotals) -> str:
    if not each.watched:
        return "unknown"
    if not each.false_alarms:
        return "0"
    return f"{each.false_alarms}, {formats.share(each.in_alarm, each.watched)} of the time"
