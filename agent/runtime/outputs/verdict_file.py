"""The verdict file: one CSV row per sample and section."""

import contextlib
import csv
import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.interface import Diagnosis, State
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.monitor.snapshot import GroupSnapshot, flagged
from agent.wording.formats import format_times, spreadsheet_text
from plants.control import Loop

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
    "saturated",
    "unmeasured",
    "unmeasured_values",
    "unmeasured_time",
)
_EARLIER_WIDTHS = 15, 18, 19  # a file that was begun with fewer columns goes on with them

_LABELS = {int(state): state.label for state in State}
_FAULT = int(State.FAULT)


def onset_of(diagnosis: Diagnosis, time: np.datetime64, period_s: float) -> str:
    """The estimated start of a diagnosis that was made at `time`."""
    return _format_time(int(time.astype("datetime64[ms]").astype(np.int64)) - round(diagnosis.age * period_s * 1000))


@functools.lru_cache(maxsize=4096)
def _format_time(time_ms: int) -> str:
    return format_times(np.array([time_ms], "datetime64[ms]"))[0]


def unmeasured_of(section: Section, estimates: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in estimates.items() if name not in section.model.roles.tags}


def cells_of(
    time_ms: int,
    section: Section,
    state: int,
    diagnoses: Sequence[Diagnosis],
    extrapolating: bool,
    poor: Iterable[bool],
    saturated: Iterable[Loop],
    estimates: Mapping[str, float],
) -> list[str]:
    """A row's cells after its time. The main diagnosis is described while the state is `fault`."""
    flags = spreadsheet_text("|".join(flagged(diagnoses)))
    poorly_watched = spreadsheet_text("|".join(itertools.compress(section.model.roles.tags, poor)))
    limits = [poorly_watched, spreadsheet_text("|".join(each.name for each in saturated)), "", "", ""]
    if estimates and state in (State.OK, _FAULT) and (unmeasured := unmeasured_of(section, estimates)):
        late_ms = round(1000 * section.period_s * METHODS[section.method].estimates_late(section.design))
        limits[2:] = (
            spreadsheet_text("|".join(unmeasured)),
            "|".join(map(_number, unmeasured.values())),
            _format_time(time_ms - late_ms),
        )
    start = [spreadsheet_text(section.name), _LABELS[state]]
    outside = "1" if extrapolating else "0"
    if not diagnoses or state != _FAULT:
        return [*start, *[""] * 5, flags, *[""] * 4, outside, *[""] * 3, *limits]
    main = diagnoses[0]
    period_ms = section.period_s * 1000
    error = _number(main.size_error)
    return [
        *start,
        spreadsheet_text("|".join(main.suspects)),
        main.certainty,
        _number(main.size),
        error,
        main.kind,
        flags,
        _format_time(time_ms - round(main.age * period_ms)),
        "|".join([f"{probability:.3f}" for probability in main.probabilities]),
        _number(main.corrected, 9),
        error if math.isfinite(main.corrected) else "",
        outside,
        "" if main.sized_at is None else _format_time(time_ms - round((main.age - main.sized_at) * period_ms)),
        _number(main.gain_percent),
        spreadsheet_text("|".join(main.shows_on)),
        *limits,
    ]


def _number(value: float, digits: int = 6) -> str:
    return f"{value:.{digits}g}" if math.isfinite(value) else ""


class VerdictLog:
    """Appends every verdict to a file. It is an observer, so a failing disk loses rows and stops nothing."""

    def __init__(self, path: Path) -> None:
        headers = {
            ",".join(columns).encode(): columns for columns in (COLUMNS, *(COLUMNS[:each] for each in _EARLIER_WIDTHS))
        }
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
        self._rows = csv.writer(self._stream, lineterminator="\n")
        self._width = len(headers.get(first_line.rstrip(), COLUMNS))
        if not first_line:
            self._rows.writerow(COLUMNS)

    def __call__(self, before: GroupSnapshot, after: GroupSnapshot) -> None:
        if after.samples == before.samples:
            return
        time_ms, shown = round(after.wall * 1000), after.shown
        for row, (section, state) in enumerate(zip(after.group.sections, shown.state.tolist(), strict=True)):
            cells = cells_of(
                time_ms,
                section,
                state,
                shown.diagnoses.get(row, ()),
                shown.extrapolating[row],
                shown.poor[row],
                shown.saturated(row, section),
                shown.verdicts.estimates.get(row, {}),
            )
            self._rows.writerow([_format_time(time_ms), *cells][: self._width])
        self._stream.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # logged when the rows failed
            self._stream.close()
