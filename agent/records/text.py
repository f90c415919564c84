"""A text file as UTF-8 in blocks of whole lines, whatever its encoding and line ends."""

import codecs
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from agent.encodings import WESTERN, narrow_encoding, telling_part, wide_encoding
from agent.errors import InputError
from agent.records import nuls
from agent.records.files import MAX_ROWS, Blocks, too_many_rows

MAX_LINE_MB = 4
_TAIL_LINES = 40
_CONTEXT_BYTES = 2000
_START_BYTES = 100_000  # that tell text from other content
_BROKEN_CELL = re.compile(rb'(?<![^,;\t\n])"[^"\n]*(?:\n[^"\n]*){1,2}"(?![^,;\t\n])')
_WEEKDAY = r"(?: ?\([月火水木金土日월화수목금토일]\)| ?(?:星期|周|週)[一二三四五六日天]| ?.曜日| ?.요일)?"
_MORNING, _AFTERNOON = "上午|午前|오전", "下午|午後|오후"
_AS_WESTERN = (
    (rf"(\d{{4}}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]{_WEEKDAY} ?(?=[^\W_])", r"\1-\2-\3 "),
    (rf"(\d{{4}}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]{_WEEKDAY}", r"\1-\2-\3"),
    (r"(\d{4})\. (\d\d?)\. (\d\d?)\b\.?", r"\1-\2-\3"),
    (rf"(\d{{4}}[-/]\d\d?[-/]\d\d?){_WEEKDAY}", r"\1"),
    (r"(\d\d?) ?[時时点시] ?(\d\d?) ?[分분](?: ?(\d\d?) ?[秒초])?", lambda m: f"{m[1]}:{m[2]:0>2}:{m[3] or 0:0>2}"),
    (rf"(?:({_MORNING})|{_AFTERNOON}) ?(\d\d?:[\d:.]+)", lambda m: f"{m[2]} {'AM' if m[1] else 'PM'}"),
    (rf"(:\d\d(?:\.\d+)?) ?(?:({_MORNING})|{_AFTERNOON})", lambda m: f"{m[1]} {'AM' if m[2] else 'PM'}"),
)
_EASTERN = re.compile(rf"\d ?[年년時时点시]|\d{{4}}\. \d|{_MORNING}|{_AFTERNOON}|\d ?(\(.\)|星期|周|週)")


class Text:
    """Making one reads the file through, so that what is past a limit is refused before any of it is kept."""

    def __init__(self, path: Path, blocks: Blocks, encoding: str | None) -> None:
        self._path = path
        self._raw = blocks
        self.encoding = codecs.lookup(encoding or self._detected()).name
        guessed = not (encoding or self.encoding.startswith("utf"))
        note = f"the text was taken to be in the code page {self.encoding}. If a name looks wrong, give `--encoding`."
        self.notes = [note] if guessed else []
        self._torn: list[int] | None = []  # the lines that NULs spoiled, gathered on this first reading only
        self.lines = 0
        self.tail: list[str] = []
        self._only: bytes | None = None  # a file of one block is kept, and not decoded again
        for number, block in enumerate(self.blocks()):
            self.lines += block.count(b"\n")
            if self.lines > MAX_ROWS:
                raise too_many_rows(path)
            last = block.rstrip().rsplit(b"\n", _TAIL_LINES)[-_TAIL_LINES:]
            self.tail = [*self.tail, *(line.decode() for line in last if line.strip())][-_TAIL_LINES:]
            only = None if number else block
        if not self.tail:
            raise InputError(f"{path}: the file is empty.")
        self._only = only
        if torn := self._torn:
            self.notes.append(f"rows torn by NUL bytes were left out: {len(torn):,}, the first on line {torn[0]}.")
        self._torn = None

    def head(self, count: int) -> list[str]:
        lines = itertools.chain.from_iterable(map(io.BytesIO, self.blocks()))
        return [line.decode().rstrip("\n") for line in itertools.islice(lines, count)]

    def bodies(self, start: int) -> Iterator[tuple[int, bytes]]:
        """Blocks from the line after `start`, each with the number of its first line."""
        before = 0
        for block in self.blocks():
            skipped = max(start - before, 0)
            count = block.count(b"\n")
            if skipped < count:
                yield before + skipped + 1, block.split(b"\n", skipped)[-1]
            before += count

    def blocks(self) -> Iterator[bytes]:
        """Each ends in a newline."""
        if self._only:
            yield self._only
            return
        rest = b""
        for piece in self._decoded():
            whole = rest + piece
            # A line may end in a carriage return, whose newline is in the next piece.
            end = max(whole.rfind(b"\n"), whole.rstrip(b"\r").rfind(b"\r")) + 1
            if b"\0" in whole[end:]:  # a damaged line is judged by those above it, so they wait with it
                end = whole.rfind(b"\n", 0, max(end - _CONTEXT_BYTES, 0)) + 1
            block = self._without_nuls(_plain(whole[:end]))
            rest = whole[end:]
            if len(whole) > MAX_LINE_MB * 1e6:
                self._require_short_lines(block + rest)
            if block:
                yield block
        if rest := re.sub(rb"(?<=[\r\n])[\0\x1a]+\Z", b"", rest).rstrip(b"\x1a\r"):
            yield self._without_nuls(_plain(rest.removesuffix(b"\n") + b"\n"))

    def _without_nuls(self, block: bytes) -> bytes:
        if b"\0" in block:
            block, torn = nuls.mended(block)
            if self._torn is not None:
                self._torn += (self.lines + index + 1 for index in torn)
        return block

    def _require_short_lines(self, data: bytes) -> None:
        at = 0
        most = MAX_LINE_MB * 1_000_000
        while len(data) - at > most:
            if not (at := data.rfind(b"\n", at, at + most) + 1):
                raise InputError(
                    f"{self._path}: a line is longer than the limit of {MAX_LINE_MB} MB. Export it as CSV."
                )

    def _detected(self) -> str:
        blocks = self._raw()
        first = next(blocks, b"")
        if wide := wide_encoding(re.sub(rb"(?:\0\0){2,}", b"", first[:_START_BYTES])):  # padding is no sign of UTF-16
            return wide
        self._require_text(first)
        telling = next((each for each in itertools.chain([first], blocks) if not each.isascii()), b"")
        return narrow_encoding(telling_part(telling))

    def _decoded(self) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.encoding)("replace")
        as_ascii = self.encoding in ("utf-8", WESTERN)
        for number, block in enumerate(self._raw()):
            if not (as_ascii and block.isascii() and not decoder.getstate()[0]):
                block = decoder.decode(block).replace("\ufeff", "").encode()
            if not number:
                self._require_text(block)
            yield nuls.shortened(block) if b"\0" in block else block

    def _require_text(self, start: bytes) -> None:
        if b"\0" in start and nuls.is_binary(start[:_START_BYTES]):
            raise InputError(f"{self._path}: not a text file, an xlsx workbook or Parquet. Save it as UTF-8 CSV.")


def _plain(block: bytes) -> bytes:
    """With bare newlines, each row on one line, and Chinese, Japanese and Korean dates in ASCII."""
    if b"\r" in block:
        block = block.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b'"' in block and any(line.count(b'"') % 2 for line in block[:200_000].split(b"\n")[:-1]):
        block = _BROKEN_CELL.sub(lambda cell: cell[0].replace(b"\n", b" "), block)
    if _EASTERN.search(block[-2000:].decode(errors="ignore") + block[:2000].decode(errors="ignore")):
        text = block.decode()
        for pattern, western in _AS_WESTERN:
            text = re.sub(pattern, western, text)
        return text.encode()
    return block
