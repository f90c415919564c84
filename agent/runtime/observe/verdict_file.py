"""The verdict file: one CSV row per sample and section."""

import contextlib
import csv
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from agent.config.schema import Section
from agent.diagnosis.interface import Finding, State
from agent.errors import InputError
from agent.runtime.alarm.delays import Shown, flagged

COLUMNS = (
    "time",
    "section",
    "state",
    "suspects",
    "certainty",
    "magnitude",
    "magnitude_error",
    "kind",
    "flags",
    "onset",
    "probabilities",
    "corrected",
    "corrected_error",
    "extrapolating",
    "magnitude_time",
    "gain_percent",
    "shows_on",
    "poorly_watched",
)
_FIRST_COLUMNS = COLUMNS[:15]  # a file that was begun with only these goes on with them

_LABELS = {int(state): state.label for state in State}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def format_times(times: NDArray[np.datetime64]) -> list[str]:
    """ISO 8601 in UTC, with milliseconds only if some time has them."""
    whole = bool((times == times.astype("datetime64[s]")).all())
    return [str(text) for text in np.datetime_as_string(times, unit="s" if whole else "ms", timezone="UTC")]


def onset_of(finding: Finding, time: np.datetime64, period_s: float) -> str:
    """The estimated start of a finding that was made at `time`."""
    return _earlier(time, finding.age * period_s)


def _earlier(time: np.datetime64, seconds: float) -> str:
    return format_times(np.array([time - np.timedelta64(round(seconds * 1000), "ms")]))[0]


class VerdictWriter:
    """Writes rows to a stream that was opened with `newline=""`."""

    def __init__(self, stream: TextIO, *, header: bool = True, columns: Sequence[str] = COLUMNS) -> None:
        self._rows = csv.DictWriter(stream, columns, extrasaction="ignore", lineterminator="\n")
        if header:
            self._rows.writeheader()

    def write(
        self,
        time: str,
        section: Section,
        state: int,
        findings: Sequence[Finding],
        extrapolating: bool,
        poor: Iterable[bool] = (),
    ) -> None:
        """The main finding is described while the state is `fault`. `flags` lists every flag that is up."""
        row = {
            "time": time,
            "section": spreadsheet_text(section.name),
            "state": _LABELS[state],
            "flags": spreadsheet_text("|".join(flagged(findings))),
            "extrapolating": "1" if extrapolating else "0",
            "poorly_watched": spreadsheet_text("|".join(itertools.compress(section.model.roles.tags, poor))),
        }
        if findings and state == State.FAULT:
            row |= _described(findings[0], np.datetime64(time.removesuffix("Z"), "ms"), section.period_s)
        self._rows.writerow(row)


def _described(finding: Finding, time: np.datetime64, period_s: float) -> dict[str, str]:
    sized_at = finding.sized_at
    return {
        "suspects": spreadsheet_text("|".join(finding.suspects)),
        "certainty": finding.certainty.value,
        "magnitude": _number(finding.size),
        "magnitude_error": _number(finding.size_error),
        "kind": finding.kind.value,
        "onset": onset_of(finding, time, period_s),
        "probabilities": "|".join(f"{probability:.3f}" for probability in finding.probabilities),
        "corrected": _number(finding.corrected),
        "corrected_error": _number(finding.size_error) if math.isfinite(finding.corrected) else "",
        "gain_percent": _number(finding.gain_percent),
        "shows_on": spreadsheet_text("|".join(finding.shows_on)),
        "magnitude_time": "" if sized_at is None else _earlier(time, (finding.age - sized_at) * period_s),
    }


def spreadsheet_text(value: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return f"'{value}" if value.startswith(_FORMULA_STARTS) else value


def _number(value: float) -> str:
    return f"{value:.6g}" if math.isfinite(value) else ""


class VerdictLog:
    """Appends every verdict to a file. As an observer, it costs only rows when the disk fails."""

    def __init__(self, path: Path) -> None:
        headers = {",".join(columns).encode(): columns for columns in (COLUMNS, _FIRST_COLUMNS)}
        first_line = b""
        try:
            if path.is_file():
                with path.open("rb") as existing:
                    first_line = existing.readline(max(map(len, headers)) + 2)
            if first_line and first_line.rstrip() not in headers:
                raise InputError(
                    f"{path} is not a verdict file with this version's columns. Give --verdicts another name."
                )
            self._stream = path.open("a", encoding="utf-8", newline="")
        except OSError as error:
            raise InputError(f"Cannot write verdicts to {path}: {error.strerror}.") from error
        self._writer = VerdictWriter(
            self._stream, header=not first_line, columns=headers.get(first_line.rstrip(), COLUMNS)
        )

    def __call__(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        (time,) = format_times(np.array([round(wall * 1000)], dtype="datetime64[ms]"))
        for index, (section, state) in enumerate(zip(sections, shown.state.tolist(), strict=True)):
            poor = () if shown.poor is None else shown.poor[index]
            self._writer.write(time, section, state, shown.findings.get(index, ()), shown.extrapolating[index], poor)
        self._stream.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # logged when the rows failed
            self._stream.close()
