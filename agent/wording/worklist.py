"""An item of the worklist in words, for the terminal, the report and the status page."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from agent.wording.formats import amount, listing, rounded, span, within

Item = Mapping[str, Any]  # as `health --json` gives it, with its `section` and `tag`

NO_WORK = "No instrument is seen to need work."
FIGURES = ("offset", "gain error", "trend a day", "tolerance")
CALIBRATION = ("calibrated", "outcome", "as found", "as left", "drift a day")


def _utc_day(stamp: str) -> str:
    return stamp[:10]


def headline(due: Sequence[str], unsure: Sequence[str], tags: int) -> str:
    if not due and len(unsure) == tags:
        return "It is not known yet whether any instrument needs work."
    line = f"Look at {listing(due)}." if due else NO_WORK
    return f"{line} Too little is known of {listing(unsure)}." if unsure else line


def status(item: Item, day: Callable[[str], str] = _utc_day) -> str:
    if item["status"] == "leaving tolerance":
        return f"leaves tolerance in about {span(float(rounded(item['days_left'])) * 86_400)}"
    if item["status"] == "due":
        return f"due {day(item['next_due'])}"
    return str(item["status"])


def figures(item: Item) -> tuple[str, ...]:
    """Under the headings FIGURES."""
    return (
        within(item["offset"], item["error"], item["unit"]),
        within(item["gain_percent"], item["gain_error_percent"], "%"),
        within(item["trend_per_day"], item["trend_error_per_day"], item["unit"]),
        amount(rounded(item["tolerance"], 4), item["unit"]) if item["tolerance"] else "",
    )


def calibration(past: Item, unit: str, day: Callable[[str], str] = _utc_day) -> tuple[str, ...]:
    """One of an item's `calibrations`, under the headings CALIBRATION."""
    errors = (within(past[key], None, unit) for key in ("as_found", "as_left"))
    drift = within(past["drift_per_day"], past["drift_error_per_day"], unit)
    return day(past["time"]), str(past["outcome"]), *errors, drift
