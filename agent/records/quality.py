"""Columns that say whether a sample can be trusted."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from agent.records.names import bare, names_value
from agent.records.patterns import BAD_QUALITY, GOOD_QUALITY
from agent.records.table import Table

_HEADING = re.compile(
    r"(.*?)(opc|data|tag|iptrend|is)?"
    r"(qualitycode|quality|qualität|qualité|calidad|качество|质量|品質|qual|qstatus|qlevel|statuscode|status|validity"
    r"|valid|questionable|integrity|good|q)"
)
_WORDS = f"{GOOD_QUALITY}|{BAD_QUALITY}"
_DA_GOOD = 192  # OPC DA quality: both top bits of the low byte
_UA_UNCERTAIN = 1 << 30  # the lowest OPC UA status code that is not good


def subject(name: str) -> str | None:
    """`TI101.Quality` gives `ti101`, `Quality` gives an empty text, and any other heading None."""
    match = _HEADING.fullmatch(bare(name))
    return match[1] if match else None


def is_quality(table: Table, column: int, long: bool) -> bool:
    """In a wide table, `Pump status` holding 0 and 1 is a tag. Its cells or its heading must say more."""
    words = table.sample(column).str.to_lowercase()
    name = bare(table.names[column])
    about = subject(table.names[column])
    beside_value = any(map(names_value, table.names)) and not names_value(name)
    if long and not names_value(name) and words.is_in(["192", "192.0"]).sum() * 2 > len(words):
        return True
    if words.str.contains(r"^\{.*\}$").all() and words.str.contains(r"^\{ok\}").any():
        return True
    if about is None:
        return bool(words.str.contains(r"^good").any() and not words.str.contains(r"^[-+]?\d").any())
    if long:
        return bool(words.str.contains(_WORDS).any()) or (not about and name != "q")
    owned = not about or any(bare(other) in (about, about + "value") for other in table.names)
    if not words.str.contains(r"^[-+]?\d").any():
        return bool(words.str.contains("^(good|bad)").any() or (owned and words.str.contains(_WORDS).any()))
    codes = words.cast(pl.Float64, strict=False).drop_nulls()
    if not len(codes) or (codes != codes.round()).any():
        return False
    if (codes == _DA_GOOD).sum() * 2 > len(codes) and name != "q":
        return True
    if owned and name != "q" and ((codes >= _UA_UNCERTAIN).any() or (beside_value and not about)):
        return True
    return owned and bool(re.search("qual|valid", name)) and codes.n_unique() <= 4


def trusted(table: Table, column: int, numeric: NDArray[np.bool_], notes: list[str]) -> NDArray[np.bool_]:
    """Which rows the column calls good. `numeric` marks the rows that hold a number."""
    cells = table.cells[column].cast(pl.String)
    name = table.names[column]
    counts = dict(cells.filter(numeric).drop_nulls().alias("cell").value_counts().iter_rows())
    codes = {cell: code for cell in counts if (code := _code(cell)) is not None}
    good = [cell for cell in counts if re.match(GOOD_QUALITY, cell.lower())]
    if any(_DA_GOOD <= code % 256 < 220 and code < 65_536 for code in codes.values()):
        good += [cell for cell, code in codes.items() if code & _DA_GOOD == _DA_GOOD and code < 65_536]
    elif codes:
        if re.search("valid|good", bare(name)):
            meant = 1
        elif "opc" in bare(name) and max(codes.values()) < 256:
            meant = _DA_GOOD
        elif "questionable" in bare(name) or good or max(codes.values()) >= _UA_UNCERTAIN:
            meant = 0
        else:
            meant = codes[max(sorted(codes), key=counts.__getitem__)]
            notes.append(f"in {name!r}, the commonest code, {meant}, was taken to mean good.")
        good += [cell for cell, code in codes.items() if code == meant]
    elif counts and not any(re.match(_WORDS, cell.lower()) for cell in counts):
        good = [max(sorted(counts), key=counts.__getitem__)]
        notes.append(f"in {name!r}, the commonest word, {good[0]!r:.20}, was taken to mean good.")
    if others := sorted(set(counts) - set(good)):
        marks = ", ".join(f"{mark!r:.20}" for mark in others[:5])
        notes.append(f"samples whose {name!r} is {marks} are bad.")
    return cells.is_in(pl.Series(good, dtype=pl.String).implode()).fill_null(True).to_numpy()


def _code(cell: str) -> int | None:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", cell):
        return int(cell, 16)
    if match := re.fullmatch(r"(-?[0-9]{1,10})([.,]0*)?", cell):
        return int(match[1])
    return {"true": 1, "false": 0}.get(cell.lower())
