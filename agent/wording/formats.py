"""Numbers, times and lists as text."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def rounded(value: float, digits: int = 2) -> str:
    return f"{float(f'{value:.{digits}g}'):.10g}"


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
