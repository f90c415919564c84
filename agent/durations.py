"""Durations as users write them: 100ms, 10s, 5m, 2h, 30d."""

import re
from decimal import Decimal

DAY_S = 86_400
_SECONDS: dict[str, int | Decimal] = {"d": DAY_S, "h": 3600, "min": 60, "m": 60, "s": 1, "ms": Decimal("0.001")}
_PATTERN = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,12})?(?:e-?[0-9])?) ?(ms|s|min|m|h|d)")
DURATION_SYNTAX = f"^(0|{_PATTERN.pattern})$"


def parse_duration(text: object) -> float:
    """Seconds. A bare number other than 0 is refused, because its unit would be a guess."""
    if text == "0":
        return 0.0
    if not isinstance(text, str) or not (match := _PATTERN.fullmatch(text.strip())):
        raise ValueError(f"{text!r:.40} is not a duration. Write a number and a unit: 100ms, 10s, 5m, 2h or 30d")
    return float(Decimal(match[1]) * _SECONDS[match[2]])


def parse_period(text: object) -> float:
    """A sample period in seconds. Raises ValueError."""
    seconds = parse_duration(text)
    if not 0.001 <= seconds <= DAY_S or Decimal(str(seconds)) * 1000 % 1:
        raise ValueError("a period is a whole number of milliseconds, from 1ms to 1d")
    return seconds


def format_duration(seconds: float) -> str:
    """The largest unit that gives a whole number."""
    exact = Decimal(f"{seconds:.6f}")
    for unit in ("d", "h", "m", "s"):
        if exact and exact % _SECONDS[unit] == 0:
            return f"{exact / _SECONDS[unit]:.0f}{unit}"
    number, unit = (exact, "s") if exact >= 1 else (exact * 1000, "ms")
    return f"{number.normalize():f}{unit}"
