"""Columns of text that remark on a value, such as `P` for provisional. They are neither tags nor names of tags."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.records.names import bare, names_tag
from agent.records.patterns import BAD_QUALITY
from agent.records.table import Table

_WORD = r"qualifiers?|qualifiercodes?|flags?|qa|qc|qaqc|qf|approval(status|level)?"
_HEADING = re.compile(rf"(?i)(.*[\W_])?({_WORD})[\W_\d]*")
_AFFIX = re.compile(rf"{_WORD}|attributes|grade|symbol|cd|code|source|status|f|q")
_LONGEST_CODE = 6


def find_qualifiers(table: Table, kinds: Sequence[str], among: Sequence[int]) -> dict[int, int]:
    """By column of qualifiers, the column of values that it is about."""
    numeric = {bare(table.names[i]): i for i in among if kinds[i] == "number"}
    found: dict[int, int] = {}
    beside = {}
    leading = bool(numeric) and any(_HEADING.fullmatch(table.names[i]) for i in among[:1])  # each before its value
    for left, i in pairwise(among[::-1] if leading else among):
        if kinds[i] not in ("text", "blank") or names_tag(table.names[i]):
            continue
        owner = next((numeric[stem] for stem in _stems(bare(table.names[i])) if stem in numeric), None)
        if _HEADING.fullmatch(table.names[i]):
            if owner is not None or kinds[left] == "number" or left in found:
                found[i] = found.get(left, left) if owner is None else owner
        elif _is_failed_tag(table.sample(i)):
            continue
        elif owner is not None:
            found[i] = owner
        elif kinds[left] == "number" and kinds[i] == "text":
            beside[i] = left
    # Under any heading: every value has a column after it, and these draw on one set of short codes.
    codes = [set(table.sample(i)) for i in beside] if len(beside) == len(numeric) > 1 else []
    if codes and set.intersection(*codes) and max(map(len, set.union(*codes))) <= _LONGEST_CODE:
        found |= beside
    return found


def _stems(name: str) -> list[str]:
    """What is left of a heading without a word for a qualifier at either end."""
    cuts = [(name[:at], name[at:]) for at in range(1, len(name))]
    return [stem for cut in cuts for stem, affix in (cut, cut[::-1]) if _AFFIX.fullmatch(affix)]


def _is_failed_tag(cells: pl.Series) -> bool:
    """A historian fills a dead tag's column with words too."""
    return cells.str.contains(rf"(?i){BAD_QUALITY}|^-?\d+[.,]\d+$").any()


def condemned(table: Table, column: int) -> NDArray[np.bool_]:
    """The rows whose qualifier says `Bad` or the like. What a letter means differs from one agency to the next."""
    return table.cells[column].cast(pl.String).str.contains(f"(?i){BAD_QUALITY}").fill_null(False).to_numpy()
