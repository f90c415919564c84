"""Numbers, times and lists as text."""

import math
import time
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_MOST_PLACES = 15


def rounded(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):z.10g}"


def reading(value: float, resolution: float = math.nan) -> str:
    """To the decimal place of `resolution`, so that an error of that size shows. Without one, to seven digits."""
    if not 10**-_MOST_PLACES <= resolution < math.inf or abs(value) >= 10**_MOST_PLACES:
        return rounded(value, 7)
    places = max(-int(f"{resolution:e}".partition("e")[2]), 0)
    return f"{value:z.{places}f}"


def within(value: float | None, error: float | None, unit: str) -> str:
    """Value ± error, to the decimal place of the error's second digit. Empty if the value is not known."""
    if value is None or not math.isfinite(value):
        return ""
    if not error or not math.isfinite(error):
        return amount(f"{'+' * (value > 0)}{rounded(value, 3)}", unit)
    size = reading(value, error / 10)
    return amount(f"{'+' * (float(size) > 0)}{size} ± {reading(error, error / 10)}", unit)


def chance(probability: float) -> str:
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def degrees(angle: float) -> str:
    """Rounded down, so that an angle under a whole limit never reads as that limit."""
    return str(math.floor(angle + 1e-6))


def amount(number: str, unit: str) -> str:
    return f"{number} {unit}".strip()


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Sequence[str], most: int = 8) -> str:
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def share(part: float, whole: float) -> str:
    """Never rounds to all or to nothing."""
    text = f"{part / whole if whole else 0:.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text) if 0 < part < whole else text


def span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{round(seconds / length, 1 if seconds < 10 * length else 0):g} {unit}"
    return f"{rounded(seconds, 3)} s"


def utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def local(seconds: float, form: str = "%Y-%m-%d %H:%M") -> str:
    """In the agent's own time zone, which it names."""
    return f"{time.strftime(form, time.localtime(seconds))} {zone(seconds)}"


def moment(seconds: float, now: float) -> str:
    """As `local`, without the date while that is today's."""
    return local(seconds, "%H:%M") if time.localtime(seconds)[:3] == time.localtime(now)[:3] else local(seconds)


def local_day(stamp: str) -> str:
    """Of a time in ISO 8601."""
    return time.strftime("%Y-%m-%d", time.localtime(datetime.fromisoformat(stamp).timestamp()))


def zone(seconds: float) -> str:
    """Its abbreviation. Windows has only long names, and some zones have none."""
    at = time.localtime(seconds)
    if len(at.tm_zone) <= 5 and at.tm_zone.isascii() and at.tm_zone.isalpha():
        return at.tm_zone
    hours, minutes = divmod(abs(at.tm_gmtoff) // 60, 60)
    return f"UTC{'-' if at.tm_gmtoff < 0 else '+'}{hours:02}:{minutes:02}"


def iso(seconds: float, digits: str = "seconds") -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec=digits).replace("+00:00", "Z")


def format_times(times: NDArray[np.datetime64]) -> list[str]:
    """ISO 8601 in UTC, with milliseconds only if some time has them."""
    whole = bool((times == times.astype("datetime64[s]")).all())
    return [str(text) for text in np.datetime_as_string(times, unit="s" if whole else "ms", timezone="UTC")]


def spreadsheet_text(value: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{value}" if value.startswith(_FORMULA_STARTS) else value


def visible(text: str) -> str:
    """Without control characters. Joiners stay, since Persian and the Indic scripts are written with them."""
    return "".join(letter for letter in text if letter.isprintable() or letter in "\u200c\u200d")
