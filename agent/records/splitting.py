"""Lines into cells."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from agent.errors import InputError
from agent.records.options import LAYOUT_FLAGS

Row = list[str]


@dataclass(frozen=True)
class Splitter:
    """Blanks become tabs before anything is split at them."""

    path: Path
    separator: str
    blanks: bool = False
    date_apart: bool = False  # blanks part the date from the time, as the header has a name for each

    @classmethod
    def of(cls, path: Path, head: list[str], tail: list[str]) -> "Splitter":
        stated = stated_separator(head[0])
        if (separator := stated or _separator(tail)) != " ":
            return cls(path, separator)
        date_apart = any(re.search(r"(?i)\b(date\s+time|datum\s+(uhr)?zeit)\b", each) for each in head)
        return cls(path, "\t", blanks=True, date_apart=date_apart)

    def rows(self, lines: list[str]) -> list[Row]:
        if self.blanks:
            lines = self._tabbed("\n".join(lines)).split("\n")
        try:
            split = (next(csv.reader([line], delimiter=self.separator, skipinitialspace=True)) for line in lines)
            return [
                [] if stated_separator(line) else [*map(str.strip, row)] for line, row in zip(lines, split, strict=True)
            ]
        except csv.Error as error:
            raise InputError(f"{self.path}: not a table of separated values: {error}.") from error

    def frame(self, body: bytes, width: int, first_line: int) -> pl.DataFrame:
        """The column `line`, and then the cells, null where blank. Blank lines and comments are left out."""
        if self.blanks:
            body = self._tabbed(body.decode()).encode()
        mark = self.separator.encode()
        if b"#" in body:
            body = re.sub(rb"(?m)^#(?![A-Z/0]+[!?]|N/A).*", b"", body)
        if b'"' in body and b' "' in body:
            body = re.sub(re.escape(mark) + rb' +"', lambda _: mark + b'"', body)
        spare = [str(width), str(width + 1)]  # room for separators at the ends of lines
        heading = mark.join(b"%d" % i for i in range(width + 2)) + b"\n"
        try:
            frame = pl.read_csv(heading + body, separator=self.separator, infer_schema=False)
        except pl.exceptions.PolarsError as error:
            if mark * 2 + b"\n" in body:  # rows padded to the width of a preamble
                return self.frame(re.sub(re.escape(mark) + rb"+\n", b"\n", body), width, first_line)
            raise self._broken_row(body, width, first_line) from error
        if _may_be_padded(body, mark):
            frame = frame.select(pl.all().str.strip_chars().replace("", None))
        # A quote that is not closed swallows the lines that follow.
        if any(frame[name].count() for name in spare) or (b'"' in body and frame.height < body.rstrip().count(b"\n")):
            raise self._broken_row(body, width, first_line)
        frame = frame.drop(spare).with_row_index("line", first_line)
        return frame.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))

    def _tabbed(self, text: str) -> str:
        lines = pl.Series([text]).str.split("\n")[0].str.strip_chars().str.replace_all(r"\s+", "\t")
        lines = lines.str.replace_all(r"\t([AP]M\b|[\[(])", " ${1}").str.replace_all(r"(\t[-+])\t(\d)", "${1}${2}")
        if not self.date_apart:
            lines = lines.str.replace_all(r"(\d[-/.]\w+[-/.]\d+)\t(\d\d?:)", "${1} ${2}")
        joined: str = lines.str.join("\n").item()
        return joined

    def _broken_row(self, body: bytes, width: int, first_line: int) -> InputError:
        for number, raw in enumerate(io.BytesIO(body), first_line):
            line = raw.decode().rstrip()
            where = f"{self.path}:{number}"
            if line.count('"') % 2:
                return InputError(f"{where}: a quote is not closed on this line. Close or remove it.")
            if (count := re.sub(r'"[^"]*"', "x", line).rstrip(self.separator).count(self.separator) + 1) > width:
                return InputError(
                    f"{where}: {count} cells, where the header has {width}. No row may be wider. {LAYOUT_FLAGS}"
                )
        return InputError(f"{self.path}: not a table of separated values. Export it as CSV.")


def stated_separator(line: str) -> str | None:
    stated = re.fullmatch(r'(?i)"?sep=(.)"?[,;\t]*', line)
    return stated[1] if stated and stated[1].isascii() and stated[1] != '"' else None


def _separator(tail: list[str]) -> str:
    lines = [re.sub(r'"[^"]*"', "x", line) for line in tail if line.strip() and not line.startswith("#")] or [""]
    late = lines[len(lines) // 2 :]
    for mark in "\t;|,":
        if sum(mark in line for line in late) * 2 <= len(late):
            continue
        if mark == "\t" and re.search(r"^  .*\t  ", late[0]) and "\t\t" not in "".join(late):
            continue  # tabs among padding are only more padding
        if mark == "," and not re.search(r",\D", "".join(lines)) and re.search(r"\d\s+-?\d+,\d+(\s|$)", late[0]):
            continue  # decimal commas between blanks
        return mark
    return " "


def _may_be_padded(body: bytes, mark: bytes) -> bool:
    """Searching the bytes is many times quicker than stripping every cell."""
    if not body.isascii() or any(byte in body for byte in b'"\t\v\f\r' if byte not in mark):
        return True
    edges = (mark + b" ", b" " + mark, b"\n ", b" \n")
    return b" " in body and (body.startswith(b" ") or body.endswith(b" ") or any(edge in body for edge in edges))
