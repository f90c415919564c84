"""Readings that are words, such as a controller's mode. Each travels as a number, the same in exports and live."""

import contextlib
import functools
import math
import re
import unicodedata
import zlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

_OPPOSITES = (
    "true/false on/off yes/no open/closed opened/close running/stopped run/stop start/shut started/idle "
    "wahr/falsch ein/aus ja/nein 开/关 运行/停止 運転/停止 вкл/выкл "
    "active/inactive occupied/unoccupied enabled/disabled enable/disable"
)
SWITCHES = {word: float(not off) for pair in _OPPOSITES.split() for off, word in enumerate(pair.split("/"))}
MANUAL = ("MAN", "MANUAL", "M", "IMAN", "HAND", "LO", "ROUT", "OOS", "O/S", "TRACK")
AUTOMATIC = ("AUTO", "AUT", "AUTOMATIC", "A", "CAS", "CASC", "CASCADE", "C", "RCAS", "BCAS", "REMOTE", "RATIO")
MODES = [each for each in (*MANUAL, *AUTOMATIC) if len(each) > 1]  # a single letter may be anything
_NO_READING = re.compile(  # what historians put in place of a value
    r"(|\W+|bad.*|nan|null|none|n/?a|#.*|error|unknown|undefined|invalid|shutdown|configure|pt created"
    r"|no (data|result|sample)|.*\b(timeout|fail(ed|ure)?|off-?line|intf shut|scan off|not connect(ed)?))"
)
_CODES = range(9_000_000, 9_999_000)  # seven digits, which single precision holds, and no mode's own number reaches


@functools.lru_cache(maxsize=1024)
def state_code(text: str) -> float:
    """A number stands for itself, and a switch's word for 1 or 0. Case and spacing do not matter. NaN is no reading."""
    word = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    if _NO_READING.fullmatch(word):
        return math.nan
    with contextlib.suppress(ValueError):
        return number if math.isfinite(number := float(word.replace(",", "."))) else math.nan
    return SWITCHES.get(word, float(_CODES[zlib.crc32(word.encode(errors="replace")) % len(_CODES)]))


def state_codes(texts: Iterable[str]) -> list[float]:
    return [state_code(each) for each in texts]


@functools.cache
def usual_words() -> dict[float, str]:
    """By their codes."""
    return {state_code(each): each for each in (*MANUAL, *AUTOMATIC)}


def holds_modes(values: NDArray[np.float64]) -> bool:
    return bool(np.isin(values, list(usual_words())).sum() * 2 > np.isfinite(values).sum())
