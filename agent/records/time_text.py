"""A time that is split over columns, or packed into digits, written out as one text."""

import polars as pl

from agent.records.dates import SERIAL_1970
from agent.records.names import bare
from agent.records.patterns import COMPACT_DATE
from agent.records.table import Table
from agent.records.time_columns import TimeColumns, is_serial_day

_SECONDS_IN = {"hours": 3600, "minutes": 60, "seconds": 1, "milliseconds": 0.001, "days": 86_400}
_STATED = {3_600_000: "hours", 60_000: "minutes", 1000: "seconds", 1: "milliseconds", 86_400_000: "days"}


def time_text(table: Table, time: TimeColumns, unit_ms: int | None) -> pl.Series:
    """`unit_ms` is the stated unit of a time of day that is one number. A wrong part stays in the text."""
    columns = time.by_part()
    cells = {part: table.cells[i].cast(pl.String) for part, i in columns.items() if part != "ms"}
    if "date" in cells:
        day = _unpacked(cells["date"], table.sample(columns["date"]), table.names[columns["date"]])
        if "hour" not in cells:
            return day + " " + cells["zone"].fill_null("") if "zone" in cells else day
    cells = {part: each.str.strip_suffix(".0") for part, each in cells.items()}  # as Parquet gives whole numbers
    form = _form(table, columns, cells["hour"], unit_ms) if "hour" in cells else ""
    clock = _clock(cells, form) if "hour" in cells else _fraction_of_day(cells)
    if "date" in cells:
        text = day.str.replace(r"[ T]00:00(:00(\.0+)?)?$", "") + " " + clock
    else:
        text = _calendar(table, cells) + " " + clock if cells.keys() & {"day", "day of year"} else clock
    if form != "text" or "date" not in cells:
        names = ", ".join(table.names[i] for i in sorted(time.columns))
        guess = f", with {table.names[columns['hour']]} as {form}" if form not in ("", "text", "parts") else ""
        table.notes.append(f"the times were put together from {names}{guess}.")
    for part in ("half", "zone"):
        text = text + " " + cells[part].fill_null("") if part in cells else text
    return text


def _unpacked(cells: pl.Series, sample: pl.Series, name: str) -> pl.Series:
    """YYYYMMDD[HH[MM[SS]]], six digits in an order that is settled later, or a spreadsheet's day."""
    if len(sample) and is_serial_day(sample):
        days = (_numbers(cells) - SERIAL_1970).clip(-1e5, 1e5).cast(pl.Int32, strict=False)
        return days.cast(pl.Date).cast(pl.String).fill_null(cells)
    if sample.str.contains(r"^\d{6}$").all():
        return cells.str.replace(r"^(\d\d)(\d\d)(\d\d)$", ("20" if bare(name) == "yymmdd" else "") + "${1}-${2}-${3}")
    if not sample.str.contains(COMPACT_DATE).any():
        return cells
    digits = cells.str.strip_suffix(".0")
    if digits.str.len_bytes().max() == len("YYYYMMDD"):
        return digits
    written = digits.str.pad_end(14, "0").str.replace(COMPACT_DATE, "${1} ${2}:${3}:${4}")
    return written.zip_with(digits.str.contains(COMPACT_DATE), cells)


def _numbers(cells: pl.Series) -> pl.Series:
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _form(table: Table, columns: dict[str, int], cells: pl.Series, unit_ms: int | None) -> str:
    """How the time of day is written."""
    name, sample = table.names[columns["hour"]], table.sample(columns["hour"])
    if sample.str.contains(":").any():
        return "text"
    if "minute" in columns:
        return "parts"
    values = _numbers(cells)
    top = values.to_numpy()[values.is_finite().fill_null(False).to_numpy()].max(initial=0)
    whole = (values % 1 == 0).all()
    if unit_ms and (unit_ms != 3_600_000 or top <= 24):
        return _STATED[unit_ms]
    if "second" in columns:
        form, wrong = "HHMM", (values % 100 >= 60) | (values % 1 != 0)
    elif whole and (top > 2400 or "hhmmss" in name.lower() or sample.str.contains(r"^\d{6}$").all()):
        form, wrong = "HHMMSS", (values % 100 >= 60) | (values % 10_000 >= 6000)
    elif whole and (top > 24 or "hhmm" in name.lower() or sample.str.contains(r"^\d{4}$").all()):
        form, wrong = "HHMM", values % 100 >= 60
    else:
        form, wrong = "days" if top <= 1 and not whole and bare(name) == "time" else "hours", values > 24
    if wrong.any():
        row = wrong.arg_true()[0]
        raise table.error(
            row,
            f"{cells[row]!r:.20} in {name!r} is no time of day in {form}. "
            "Correct it or, if the column counts from midnight, give its `--time-unit`.",
        )
    return form


def _clock(cells: dict[str, pl.Series], form: str) -> pl.Series:
    hour = cells["hour"]
    if form in _SECONDS_IN:
        return _from_seconds(_numbers(hour) * _SECONDS_IN[form], exact=form not in ("hours", "days")).fill_null(hour)
    if form == "parts":
        hour = hour.str.zfill(2) + ":" + cells["minute"].str.zfill(2)
    elif form == "HHMM":
        hour = hour.str.zfill(4).str.replace(r"^(\d\d)", "${1}:")
    elif form == "HHMMSS":
        hour = hour.str.zfill(6).str.replace(r"^(\d\d)(\d\d)", "${1}:${2}:")
    return hour + ":" + cells["second"].str.replace(r"^(\d(\D|$))", "0${1}") if "second" in cells else hour


def _fraction_of_day(cells: dict[str, pl.Series]) -> pl.Series:
    return _from_seconds(_numbers(cells["day" if "day" in cells else "day of year"]) % 1 * 86_400, exact=False)


def _from_seconds(seconds: pl.Series, *, exact: bool) -> pl.Series:
    """Decimals of an hour or a day are rounded as written, so times all near whole minutes are taken to be on them."""
    if not exact:
        minutes = (seconds / 60).round() * 60
        on_minutes = ((seconds - minutes).abs() < 13).all() and minutes.n_unique() == seconds.n_unique()
        seconds = minutes if on_minutes else seconds
    ms = (seconds * 1000).round().cast(pl.Int64, strict=False)
    parts = ms // 3_600_000, ms // 60_000 % 60, ms // 1000 % 60
    hour, minute, second = (each.cast(pl.String).str.zfill(2) for each in parts)
    return hour + ":" + minute + ":" + second + "." + (ms % 1000).cast(pl.String).str.zfill(3)


def _calendar(table: Table, cells: dict[str, pl.Series]) -> pl.Series:
    by_month = "month" in cells and "day" in cells
    day = _numbers(cells["day" if by_month else "day of year"]).floor().cast(pl.Int32, strict=False)
    if "year" in cells:
        number = cells["year"].cast(pl.Int32, strict=False)
        number += (number < 100).cast(pl.Int32) * (1900 + (number < 70).cast(pl.Int32) * 100)
        year = number.cast(pl.String).fill_null(cells["year"])
    else:
        within = _numbers(cells["month"]) * 31 + day if by_month else day
        first = 1972 if ((within == 2 * 31 + 29) if by_month else (day == 366)).any() else 1970
        year = (first + (within.diff() < -300).fill_null(False).cum_sum()).cast(pl.String)
        table.notes.append(f"the times have no year, so they are counted from {first}.")
    if by_month:
        return year + "-" + cells["month"].str.zfill(2) + "-" + day.cast(pl.String).str.zfill(2).fill_null(cells["day"])
    ordinal = year + " day " + day.cast(pl.String).fill_null(cells["day of year"])
    return ordinal.str.to_date("%Y day %j", strict=False).cast(pl.String).fill_null(ordinal)
