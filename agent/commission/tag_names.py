"""One instrument's name, as a historian, an instrument index and a server each spell it."""

import re
import unicodedata

_VALUE_WORDS = ("pv", "value", "val", "cv", "meas")

Spelling = tuple[str, ...]


def spelling(name: str) -> Spelling:
    """Its runs of letters and of digits, whatever parts them, and without a last word that only says `the value`."""
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", name).casefold())
    while len(words) > 1 and words[-1] in _VALUE_WORDS:
        words.pop()
    return tuple(words)
