"""Which encoding a user's text file is in."""

import codecs
import re

WESTERN = "cp1252"
# Those that Windows, and the loggers of each region, write. The rarer ones would only be mistaken for these.
_CODE_PAGES = (WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp866", "koi8-r", "gb18030", "big5", "cp932", "cp949")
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
    # Units say nothing of a language.
    if re.fullmatch(r"(?s)(?:[\0-\x7f]|(?<![^\0-\x7f])[°µ²³±·€\xa0]{1,2})*", sample.decode(WESTERN, "replace")):
        return WESTERN
    import chardet

    found = chardet.detect(sample, include_encodings=(*_CODE_PAGES, "euc-jp"))["encoding"]
    return codecs.lookup(found or WESTERN).name
