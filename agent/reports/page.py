"""What a report is made of, and how it becomes a file of bounded size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from importlib.metadata import version
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from agent.files import atomic_writer

MAX_CHAPTERS = 10
MAX_LISTED = 200


class Concern(IntEnum):
    NONE = 0
    CAUTION = 1
    ALARM = 2


@dataclass(frozen=True)
class Cell:
    text: str
    concern: Concern = Concern.NONE


@dataclass(frozen=True)
class Grid:
    heads: Sequence[str]
    rows: Sequence[Sequence[Cell | str]]
    matrix: bool = False


@dataclass(frozen=True)
class Plot:
    caption: str
    uri: str


@dataclass(frozen=True)
class Chapter:
    title: str
    text: Sequence[str] = ()
    plots: Sequence[Plot] = ()
    table: Grid | None = None


@dataclass(frozen=True)
class Entry:
    """One section, or one section over one record, as the summary gives it."""

    title: str
    concern: Concern
    summary: str


class Page:
    """Lists many entries, and gives chapters to the few of most concern."""

    def __init__(self, title: str, source: str, detailed: int | None = MAX_CHAPTERS) -> None:
        self.title, self.source, self._detailed = title, source, detailed
        self.lead: list[Chapter] = []  # about the whole, before any entry
        self.entries: list[Entry] = []
        self._chapters: dict[int, Sequence[Chapter]] = {}

    def add(self, entry: Entry, chapters: Callable[[], Sequence[Chapter]]) -> None:
        """`chapters` is called at once or never, so nothing large is drawn in vain or kept."""
        self.entries.append(entry)
        if len(self._chapters) == self._detailed:
            least = max(self._chapters, key=self._rank)
            if self.entries[least].concern >= entry.concern:
                return
            del self._chapters[least]
        self._chapters[len(self.entries) - 1] = chapters()

    def write(self, path: Path, headline: str, concern: Concern = Concern.NONE) -> None:
        templates = Environment(
            loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
        )
        order = sorted(range(len(self.entries)), key=self._rank)[: self._detailed and MAX_LISTED]
        text = templates.get_template("page.html").render(
            page=self,
            headline=headline,
            concern=max([concern, *(entry.concern for entry in self.entries)]),
            order=order,
            chapters=self._chapters,
            version=version("plantwatch"),
        )
        with atomic_writer(path) as file:
            file.write(text.encode(errors="replace").decode())  # a file name may not be valid Unicode

    def _rank(self, index: int) -> tuple[int, int]:
        return -self.entries[index].concern, index
