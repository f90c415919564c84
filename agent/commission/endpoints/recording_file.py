"""The CSV that `record` grows, one whole row at a time."""

import contextlib
import csv
import io
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from agent.diagnosis.interface import Array
from agent.durations import format_duration
from agent.errors import InputError
from agent.host import held_alone
from agent.states import usual_words
from agent.wording.formats import spreadsheet_text

BAD = "Bad"  # an empty cell could be taken for "unchanged"
_ELSEWHERE = "Choose another --out."


class RecordFile:
    def __init__(self, file: io.FileIO, period_s: float) -> None:
        self.rows = 0
        self.good_rows = 0  # with at least one good value
        self._file = file
        self._whole_seconds = period_s % 1 == 0

    def keep(self, time: np.datetime64, values: Array) -> None:
        stamp = np.datetime_as_string(time, unit="s" if self._whole_seconds else "ms", timezone="UTC")
        cells = (BAD if math.isnan(value) else usual_words().get(value) or f"{value:.15g}" for value in values.tolist())
        _append(self._file, f"{stamp},{','.join(cells)}\n".encode())
        self.rows += 1
        self.good_rows += not np.isnan(values).all()


@contextlib.contextmanager
def open_record(path: Path, names: Sequence[str], period_s: float, now: float) -> Iterator[RecordFile]:
    """Continues a file only if it has the same tags and period, and ends before `now`, in seconds since 1970."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow(["time", *map(spreadsheet_text, names)])
    header = text.getvalue().encode()
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file. {_ELSEWHERE}")
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b", buffering=0)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error
    with file, contextlib.ExitStack() as lock:
        try:
            lock.enter_context(held_alone(path))
        except BlockingIOError as error:
            raise InputError(f"{path}: another `plantwatch record` is writing it. {_ELSEWHERE}") from error
        if not file.seek(0, os.SEEK_END):
            _append(file, header)
        elif problem := _why_not_continued(file, header, len(names), period_s, now):
            raise InputError(f"{path}: {problem}")
        yield RecordFile(file, period_s)
        os.fsync(file.fileno())


def _append(file: io.FileIO, line: bytes) -> None:
    """A full disk leaves no half row, whose last number would read as another."""
    size = file.seek(0, os.SEEK_END)
    try:
        while line:
            line = line[file.write(line) :]
    except OSError:
        file.truncate(size)
        raise


def _why_not_continued(file: io.FileIO, header: bytes, tags: int, period_s: float, now: float) -> str | None:
    file.seek(0)
    if file.read(len(header)) != header:
        return f"it exists, and is not a recording of these tags in this order. {_ELSEWHERE}"
    start = max(len(header), file.seek(0, os.SEEK_END) - 1000 * (tags + 1))  # some forty rows at least
    file.seek(start)
    *lines, unfinished = file.read().split(b"\n")
    if unfinished:
        return "its last line is cut short. Delete that line, or choose another --out."
    if start > len(header):
        lines = lines[1:]  # the seek may have landed inside a row
    try:
        stamps = [line.partition(b",")[0].decode().removesuffix("Z") for line in lines if line]
        times_ms = np.array(stamps, "datetime64[ms]").astype(np.int64)
    except ValueError:
        return f"its last rows do not start with a time. {_ELSEWHERE}"
    if len(times_ms) and times_ms[-1] > now * 1000:
        return "its last row is later than this computer's clock. Set the clock, or choose another --out."
    period_ms = round(period_s * 1000)
    step_ms = np.diff(times_ms).min() if len(times_ms) > 2 else period_ms
    if step_ms != period_ms or (times_ms % period_ms).any():
        return f"its rows are not {format_duration(period_s)} apart. Give its own --period, or choose another --out."
    return None
