"""A tolerance as instrument engineers write it."""

import math
import re
from typing import Literal, NamedTuple

SYNTAX = (
    r"^(?:\+/?-|±)? *([0-9.]+(?:[eE][-+]?[0-9]+)?) *"
    r"(?:(%) *(?:of +)?(?:([Rr]eading|[Rr]ate|rdg|RD|o\.r\.)|([Ss]pan|[Rr]ange|FS|[Ff]ull [Ss]cale))?)?$"
)


class Tolerance(NamedTuple):
    amount: float
    of: Literal["unit", "reading", "span"] = "unit"  # for the last two, `amount` is in percent

    def __str__(self) -> str:
        return f"{self.amount:g}{ {'unit': '', 'reading': '%', 'span': '% span'}[self.of] }"


def parse_tolerance(text: object) -> Tolerance:
    """Raises ValueError."""
    match = re.match(
        SYNTAX, str(text).strip().removeprefix("+") if not str(text).startswith(("+/", "+-")) else str(text).strip()
    )
    try:
        amount = float(match[1]) if match else math.nan
    except ValueError:
        amount = math.nan
    if not match or not 0 < amount < (100 if match[2] else math.inf):
        raise ValueError(
            "write a number greater than 0, such as 0.5 in the tag's unit, 0.5% of the reading, or 0.5% span"
        )
    return Tolerance(amount, "span" if match[4] else "reading" if match[2] else "unit")
