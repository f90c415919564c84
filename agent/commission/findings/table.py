"""A table of findings: our own, or what a calibration system exports."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.commission.findings.names import Names
from agent.commission.findings.vocabulary import HEADINGS, LEFT_WRONG, is_yes, outcomes_in
from agent.config.schema import Config, Tag
from agent.errors import suggest
from agent.monitor.findings import MOST_NOTE, Finding, Outcome
from agent.records import RecordOptions
from agent.records.names import bare, split_unit
from agent.records.sheet import Fields, Sheet, is_nothing
from agent.wording.formats import listing, plural, visible

_WANTED = "A table of findings has the columns time, section, tag and outcome, and may have as_found and as_left."
_ADJUSTED = 0.25  # of the tolerance: an as-left error that differs from the as-found one by more was adjusted
_LOOP_MA = 16.0


def read_findings_table(
    path: Path, config: Config, options: RecordOptions, tell: Callable[[str], None]
) -> list[Finding]:
    """Rows for one tag, time and outcome are the points of one calibration, whose largest errors are kept."""
    rows = _Rows(Sheet(path, options, HEADINGS, _enough, _WANTED), config)
    found: dict[str, Finding] = {}
    for finding in rows.findings():
        if before := found.get(finding.id):
            errors = {key: _larger(getattr(before, key), getattr(finding, key)) for key in ("as_found", "as_left")}
            finding = replace(before, as_found=errors["as_found"], as_left=errors["as_left"])
        found[finding.id] = finding
    checks = {(each.tag, each.time) for each in found.values() if each.outcome == Outcome.CORRECTED}
    for note in rows.notes():
        tell(f"{path}: {note}")
    # The points that passed are no finding of their own, where another point had it corrected.
    return [
        each for each in found.values() if each.outcome != Outcome.SENSOR_RIGHT or (each.tag, each.time) not in checks
    ]


def _enough(fields: Fields) -> bool:
    about, said = {"tag", "asset", "section"}, {"outcome", "done", "as_found"}
    return "time" in fields and not about.isdisjoint(fields) and not said.isdisjoint(fields)


def _larger(one: float | None, other: float | None) -> float | None:
    return max((each for each in (one, other) if each is not None), key=abs, default=None)


class _Rows:
    def __init__(self, sheet: Sheet, config: Config) -> None:
        self._sheet, self._config, self._names = sheet, config, Names(config)
        self._cells = {field: [sheet.texts(each) for each in columns] for field, columns in sheet.fields.items()}
        # A table of our own is meant whole. An export covers instruments that no section watches.
        self._ours = any(bare(sheet.heading(each)) == "outcome" for each in sheet.fields.get("outcome", ()))
        numeric = ("as_found", "as_left", "reference")
        self._columns = {field: self._numeric(field) for field in numeric if field in sheet.fields}
        self._numbers = {field: sheet.numbers(column) for field, column in self._columns.items()}
        self._times = {field: self._read_times(field) for field in ("time", "entered", "withdrawn")}
        self._unwatched: Counter[str] = Counter()
        self._left_wrong: list[str] = []
        self._unconverted: dict[str, None] = {}

    def findings(self) -> Iterator[Finding]:
        count = 0
        for row in range(len(self._sheet)):
            try:
                if finding := self._finding(row):
                    count += 1
                    yield finding
            except ValueError as error:
                raise self._sheet.error(row, str(error)) from error
        if self._unwatched and not count and not self._left_wrong:
            raise self._sheet.error(0, self._names.unknown(next(iter(self._unwatched))))

    def notes(self) -> Iterator[str]:
        yield from self._sheet.notes
        if rows := self._unwatched.total():
            yield f"{plural(rows, 'row')} for tags that no section uses were left out: {listing([*self._unwatched])}."
        if self._left_wrong:
            yield f"{listing(self._left_wrong)} failed with nothing done, which is no finding. If adjusted, say so."
        yield from self._unconverted

    def _cell(self, field: str, row: int) -> str:
        return next((cells[row] for cells in self._cells.get(field, ()) if not is_nothing(cells[row])), "")

    def _numeric(self, field: str) -> int:
        """Of several columns, the one that gives an error in the tag's own unit."""
        headings = {column: self._sheet.heading(column).casefold() for column in self._sheet.fields[field]}
        return min(headings, key=lambda each: (not re.search("err|dev", headings[each]), "%" in headings[each]))

    def _read_times(self, field: str) -> np.ndarray:
        if not (columns := self._sheet.fields.get(field)):
            return np.full(len(self._sheet), np.nan)
        clocks = [
            each
            for each in columns
            if re.fullmatch(r"\d\d?:[\d:.,]+ ?[APap.Mm]*", max(self._sheet.texts(each), default=""))
        ]
        dates = [each for each in columns if each not in clocks] or clocks
        if not clocks or dates[0] == clocks[0]:
            return self._sheet.times(dates[0])
        timed = np.array(self._sheet.texts(clocks[0])) != ""
        return np.where(timed, self._sheet.times(dates[0], clocks[0]), self._sheet.times(dates[0]))

    def _time(self, field: str, row: int) -> float | None:
        if math.isnan(time := float(self._times[field][row])) and (field == "time" or self._cell(field, row)):
            raise ValueError(f"{self._cell(field, row)!r:.40} is not a date and time. Write one as 2024-01-31 14:00.")
        return None if math.isnan(time) else time

    def _finding(self, row: int) -> Finding | None:
        section, written = self._cell("section", row), [self._cell(key, row) for key in ("tag", "asset")]
        said = [cells[row] for cells in self._cells.get("outcome", ()) if not is_nothing(cells[row])]
        said += [self._sheet.heading(each) for each, cells in self._ticks() if is_yes(cells[row])]
        if not (said or (any(written) and self._cell("as_found", row))) and math.isnan(self._times["time"][row]):
            return None  # a total, a signature or the like
        tag = next(filter(None, map(self._names.tag, filter(None, written))), "")
        if not tag and (name := next(filter(None, written), "")):
            if name in self._config.sections and section in ("", name):
                section = name
            elif self._ours:
                raise ValueError(self._names.unknown(name))
            else:
                self._unwatched[name] += 1
                return None
        if not self._ours and section not in self._config.sections:
            section = ""  # the site's own, and none of ours
        about, time = self._config.tags.get(tag, Tag(tag)), self._time("time", row) or 0.0
        as_found, as_left = (self._error(field, row, about) for field in ("as_found", "as_left"))
        if (outcome := self._outcome(row, said, about, as_found, as_left)) is None:
            self._left_wrong.append(tag)
            return None
        self._names.check(section, tag, outcome)
        entered = self._time("entered", row)
        key = hashlib.sha256(f"{tag or section}\n{time!r}\n{outcome}".encode()).hexdigest()[:12]
        if self._ours and re.fullmatch("[0-9a-f]{12}", given := self._cell("id", row)):
            key = given
        by, note = (visible(self._cell(field, row))[:MOST_NOTE] for field in ("by", "note"))
        return Finding(
            *(key, time, time if entered is None else entered, "" if tag else section, tag, outcome, as_found, as_left),
            *(by, note, is_yes(self._cell("imported", row)), self._time("withdrawn", row)),
        )

    def _ticks(self) -> Iterator[tuple[int, list[str]]]:
        return zip(self._sheet.fields.get("done", ()), self._cells.get("done", ()), strict=True)

    def _outcome(self, row: int, said: list[str], tag: Tag, found: float | None, left: float | None) -> Outcome | None:
        """None for an instrument that was found wrong, and left so."""
        worded = [self._cell(field, row) for field in ("as_found", "as_left")]
        meant, listed = outcomes_in([*said, *worded]), ", ".join(Outcome)
        if not meant and (said or found is None or self._ours):
            hint = suggest(said[0], Outcome) if said else f"Choose from: {listed}."
            raise ValueError(f"{said[0]!r:.40} is no outcome. {hint}" if said else f"the outcome is missing. {hint}")
        if meant and (meant[0] not in (LEFT_WRONG, Outcome.SENSOR_RIGHT) or Outcome.SENSOR_RIGHT.value in said):
            return Outcome(meant[0])
        failed = LEFT_WRONG in meant or (not meant and abs(found or 0) > (tag.tolerance or math.inf))
        least = _ADJUSTED * tag.tolerance if tag.tolerance else math.inf if meant and not failed else 0
        if (found is not None and left is not None and abs(found - left) > least) or (
            failed and Outcome.SENSOR_RIGHT in meant
        ):
            return Outcome.CORRECTED
        if not meant and not tag.tolerance:
            raise ValueError(f"nothing says whether {tag.name} passed. Add an outcome, or give the tag a `tolerance`.")
        return None if failed else Outcome.SENSOR_RIGHT

    def _error(self, field: str, row: int, tag: Tag) -> float | None:
        """Reading less truth, in the tag's unit."""
        if field not in self._columns:
            return None
        column, value = self._columns[field], float(self._numbers[field][row])
        cell, heading = self._cells[field][self._sheet.fields[field].index(column)][row], self._sheet.heading(column)
        if is_nothing(cell) or outcomes_in([cell]):
            return None
        if math.isnan(value) or not re.search(r"\d", cell):
            raise ValueError(f"{cell!r:.40} under {heading!r} is not a number. Write the error alone, such as -0.4.")
        if "reference" in self._numbers and not re.search("(?i)err|dev|offset|drift", heading):
            value -= float(self._numbers["reference"][row])
        elif re.search("(?i)reading|value|indication", split_unit(heading)[0]):
            value = math.nan
        unit = re.sub(r"^.*\d[-\u2212)]?", "", cell).strip() or split_unit(heading)[1] or "%" * ("%" in heading)
        value *= _factor(unit or self._cell("unit", row), tag)
        if math.isnan(value):
            cure = "Give errors in the tag's unit, or in % of span with a `range` in the config."
            self._unconverted[f"{heading!r} was not used for {tag.name}. {cure}"] = None
        return None if math.isnan(value) else float(f"{value:.10g}")


def _factor(unit: str, tag: Tag) -> float:
    """From that unit to the tag's. NaN if it is not known."""
    given, own = (
        re.sub(r"^(°|º|deg|degrees?)?[ck]$", "k", re.sub(r"\s", "", each).casefold()) for each in (unit, tag.unit)
    )
    given, own = (each.replace("°", "deg").replace("³", "3") for each in (given, own))
    span = tag.range[1] - tag.range[0] if tag.range else math.nan
    if given in ("", own, "eu"):
        return 1.0
    if given.startswith("%"):
        return span / 100 if re.fullmatch("%(of)?(span|fs|range)?", given) else math.nan
    return span / _LOOP_MA if given == "ma" else math.nan if own else 1.0
