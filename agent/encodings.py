"""Which encoding a user's text file is in."""

import codecs
import re

WESTERN = "cp1252"
# Those that Windows, and the loggers of each region, write. The rarer ones would only be mistaken for these.
_CODE_PAGES: tuple[str, ...] = (WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp866", "koi8-r", "gb18030", "big5")
_CODE_PAGES += ("cp932", "euc-jp", "cp949")
# Marks of a wrong code page: box drawing, private use or U+FFFD; a symbol inside a word; a letter for the ³ of m³.
_UNTYPED = re.compile(r"[\u2500-\u259f\ue000-\uf8ff\ufffd]|[a-z][³¹¿£¥][a-z]|\bm[ł\u02db](?!\w)")
_NOT_LATIN = r"[\u0370-\u04ff\u3000-\uffef]"
_SAMPLE_BYTES = 20_000


def wide_encoding(start: bytes) -> str | None:
    """UTF-16, by its byte-order mark or by its zeros."""
    start = start[:200]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[1::2].count(0) > len(start) / 3:
        return "utf-16-le"
    return "utf-16-be" if start[::2].count(0) > len(start) / 3 else None


def telling_part(data: bytes) -> bytes:
    """The cells and lines that are not plain ASCII, once each."""
    pieces = (piece for piece in re.split(rb"[\r\n,;\t]", data) if not piece.isascii())
    return b"\n".join(dict.fromkeys(pieces))[:_SAMPLE_BYTES].removesuffix(b"\n")


def narrow_encoding(sample: bytes) -> str:
    """UTF-8, even with a stray byte; or else the likeliest code page."""
    text = sample.decode(errors="replace")
    if text.count("\ufffd") * 2 <= len(sample) - len(text):
        return "utf-8"
    # Unit symbols alone, such as ° and µ, give the detector no language to go by.
    western = sample.decode(WESTERN, "replace")
    if re.fullmatch(r"(?s)(?:[\0-\x7f]|(?<![^\0-\x7f])[°µ²³±·€\xa0]{1,2})*", western) and _could_be_typed(western):
        return WESTERN
    import chardet

    possible = [name for name in _CODE_PAGES if _could_be_typed(sample.decode(name, "replace"))]
    found = chardet.detect(sample, include_encodings=possible or _CODE_PAGES)["encoding"]
    return codecs.lookup(found or WESTERN).name


def _could_be_typed(text: str) -> bool:
    """A few names are too little for statistics alone, which read the accents of French as Cyrillic letters."""
    among_latin = len(re.findall(f"(?<=[A-Za-z]){_NOT_LATIN}|{_NOT_LATIN}(?= ?[a-z])", text))
    return not _UNTYPED.search(text.removesuffix("\ufffd")) and among_latin * 2 <= len(re.findall(_NOT_LATIN, text))
