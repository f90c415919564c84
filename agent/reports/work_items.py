"""The worklist in words, for the terminal and the report."""

from collections.abc import Iterator, Sequence

from agent.commission.upkeep.health import Examined
from agent.durations import DAY_S
from agent.methods.table import METHODS
from agent.monitor.worklist import NEEDS_WORK, Standing, WorkItem
from agent.wording import formats

HEADS = ("tag", "status", "offset", "gain error", "trend a day", "tolerance", "how well it is watched")


def headline(items: Sequence[WorkItem]) -> str:
    due = list(dict.fromkeys(item.tag for item in items if item.status in NEEDS_WORK))
    unsure = {item.tag for item in items if item.offset is None or item.poorly_watched} - set(due)
    line = f"Look at {formats.listing(due)}." if due else "No instrument is seen to need work."
    if unsure:
        line += f" Too little is known of {formats.listing(sorted(unsure))}."
    return line


def table(items: Sequence[WorkItem]) -> list[tuple[str, ...]]:
    """The first row is `HEADS`. A tag that several sections watch has a row for each."""
    several = len({item.section for item in items}) > 1
    rows: list[tuple[str, ...]] = [HEADS]
    for item in items:
        status = item.status
        if item.days_left is not None and status == Standing.LEAVING_TOLERANCE.label:
            status = f"leaves tolerance in about {formats.span(_roughly(item.days_left) * DAY_S)}"
        rows.append(
            (
                ", ".join(filter(None, (f"{item.tag} ({item.section})" if several else item.tag, item.description))),
                status,
                _within(item.offset, item.error, item.unit),
                _within(item.gain_percent, item.gain_error_percent, "%"),
                _within(item.trend_per_day, item.trend_error_per_day, item.unit),
                formats.amount(f"{item.tolerance:g}", item.unit) if item.tolerance else "",
                item.coverage,
            )
        )
    return rows


def calibrations(items: Sequence[WorkItem]) -> list[tuple[str, ...]]:
    """Each tag's past calibrations, with the drift of the interval before each. The first row has the headings."""
    rows: list[tuple[str, ...]] = [("tag", "calibrated", "outcome", "as found", "as left", "drift a day", "next due")]
    for item in {item.tag: item for item in reversed(items) if item.calibrations}.values():
        for each in item.calibrations:
            errors = [_within(each[key], None, item.unit) for key in ("as_found", "as_left")]
            drift = _within(each["drift_per_day"], each["drift_error_per_day"], item.unit)
            due = (item.next_due or "not known")[:10] if each is item.calibrations[-1] else ""
            rows.append((item.tag, each["time"][:10], str(each["outcome"]), *errors, drift, due))
    return rows


def drifts(item: WorkItem) -> str:
    """For one cell of a CSV file."""
    return "|".join("" if (drift := each["drift_per_day"]) is None else f"{drift:.6g}" for each in item.calibrations)


def notes(examined: Sequence[Examined]) -> Iterator[str]:
    last = max(each.times[-1] for each in examined)
    yield f"As of {formats.utc(last)}. An offset is reading less truth, and ± is one standard error."
    if methods := sorted({each.section.method for each in examined if not METHODS[each.section.method].keeps_offsets}):
        yield f"With {formats.listing(methods)}, an offset is known only while its tag is in alarm."


def _roughly(value: float) -> float:
    return float(formats.rounded(value))


def _within(value: float | None, error: float | None, unit: str) -> str:
    """Value ± error, to the decimal place of the error's second digit."""
    if value is None:
        return ""
    if not error:
        return formats.amount(f"{value:+.3g}", unit)
    places = max(1 - int(f"{error:e}".partition("e")[2]), 0)
    return formats.amount(f"{value:+.{places}f} ± {error:.{places}f}", unit)
