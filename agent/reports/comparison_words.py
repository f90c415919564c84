"""A comparison in words, for the terminal and the report alike."""

from agent.commission.evaluation.comparison import Comparison, MethodTotals
from agent.reports import words

HEADS = ("rank", "method", "false alarms", "watched", "right tag", "detected", "definite but wrong", "delay")
_SAME_WITHIN = 0.05  # of the trials


def basis(found: Comparison) -> str:
    return (
        f"Designed on the first {found.design_samples:,} samples, and tried on the other {found.trial_samples:,}. "
        "Ranked by time in false alarm, then right tags, then delay."
    )


def rows(found: Comparison) -> list[tuple[str, ...]]:
    """Methods that tie share a rank."""
    return [
        (
            str(1 + sum(other.demerit < each.demerit for other in found.ranking)),
            f"{each.method} (in use)" if each.method == found.method else each.method,
            _false_alarms(each),
            words.share(each.watched, found.evaluations[each.method].quiet.samples),
            f"{each.right}/{each.trials}",
            f"{each.detected}/{each.trials}",
            str(each.definite_but_wrong),
            "-" if each.delay_s is None else words.span(each.delay_s),
        )
        for each in found.ranking
    ]


def advice(found: Comparison) -> str:
    best = found.ranking[0]
    if best.blind:
        return "No method found a fault. Give larger sizes with --size, or a record in which the plant moves."
    if best.false_alarms:
        return (
            f"{best.method} ranks first, but it too raised false alarms. Compare on a longer record of normal running."
        )
    if best.method == found.method:
        return f"Keep {best.method}: no method did better."
    if any(each.method == found.method and _close(each, best) for each in found.ranking):
        return (
            f"{best.method} ranks first, but {found.method} is too close behind for these trials to justify a change."
        )
    if keener := [each.method for each in found.ranking if each.right > best.right]:
        return (
            f"{best.method} ranks first, but only because {words.listing(keener)} raised false alarms while naming "
            "more faults. Compare on a longer record before you change."
        )
    return f"{best.method} ranks first. To use it, set `method: {best.method}` and run `plantwatch calibrate`."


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


def _close(one: MethodTotals, best: MethodTotals) -> bool:
    return not (one.blind or one.false_alarms) and best.right - one.right <= _SAME_WITHIN * best.trials


def _false_alarms(each: MethodTotals) -> str:
    if not each.watched:
        return "unknown"
    if not each.false_alarms:
        return "0"
    return f"{each.false_alarms}, {words.share(each.in_alarm, each.watched)} of the time"
