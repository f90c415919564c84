"""Calendar dates, and whether the day or the month comes first."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from agent.records.patterns import MONTH

_MONTHS = {name: i for i, name in enumerate("jan feb mar apr may jun jul aug sep oct nov dec".split(), 1)}  # noqa: SIM905
_MONTHS |= {"mär": 3, "mrz": 3, "mai": 5, "okt": 10, "dez": 12}
SERIAL_1970 = 25_569  # 1 January 1970 as a spreadsheet's serial day
_EPOCH = date(1970, 1, 1)

Days = list[int | None]


def readings(texts: Sequence[str], order: str | None) -> dict[str, Days]:
    """Days since 1970, for each date order that parses the most texts. Orders that agree are given once."""
    orders = [order] if order else ["dmy", "mdy"]
    if not order and any(re.fullmatch(r"\d\d-\d\d-\d\d", text) for text in texts):
        orders.append("ymd")
    if not order and all(re.fullmatch(r"[\d.]+", text) for text in texts):
        orders = ["dmy"] if None not in (_day(text, "dmy") for text in texts) else orders  # dots go with day first
    found = {name: [_day(text, name) for text in texts] for name in orders}
    fewest = min(days.count(None) for days in found.values())
    best: dict[str, Days] = {}
    for name, days in found.items():
        if days.count(None) == fewest and days not in best.values():
            best[name] = days
    return best


def unbroken(days: Days) -> bool:
    """Whether the days follow one another, with at most a weekend's break."""
    steps = np.diff(sorted({day for day in days if day is not None}))
    return bool(len(steps) and steps.max() <= 4)


def _day(text: str, order: str) -> int | None:
    parts = re.findall("[0-9]+", text)
    if named := re.search(MONTH, text.lower()):
        if len(parts) != 2:
            return None
        parts.insert(1, str(_MONTHS[named[0][:3]]))
        order = "ymd" if order == "ymd" and len(parts[2]) < 4 else "dmy"
    elif len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3 or max(map(len, parts)) > 4:
        return None
    field = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
    year = int(field["y"])
    if len(field["y"]) == 2:
        year += 2000 if year < 70 else 1900
    try:
        return (date(year, int(field["m"]), int(field["d"])) - _EPOCH).days if year >= 1900 else None
    except ValueError:
        return None
