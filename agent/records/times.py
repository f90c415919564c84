"""Time columns as milliseconds since 1970, UTC. NaN stands for a blank cell."""

import re

import numpy as np
import polars as pl

from agent.errors import InputError
from agent.records import dates
from agent.records.numbers import Numbers
from agent.records.options import LAYOUT_FLAGS, RecordOptions
from agent.records.patterns import DATE, NUMBER, TIME_WORD
from agent.records.series import Array
from agent.records.table import Table
from agent.records.time_columns import TimeColumns, is_compact
from agent.records.time_text import time_text

DAY_MS = 86_400_000
_FOOTER_ROWS = 10
_AT_ONCE = 250_000  # cells, since each step of taking them apart makes a copy
_UNIT_MS = {"ms": 1, "s": 1000, "sec": 1000, "secs": 1000, "seconds": 1000, "min": 60_000, "minutes": 60_000}
_UNIT_MS |= {"h": 3_600_000, "hr": 3_600_000, "hours": 3_600_000, "days": DAY_MS}
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE_HOURS |= {"AKST": -9, "AKDT": -8, "HST": -10}
_PARTS = (
    r"(?i)^(?:(?<date>.*?[0-9])[ T,_:]+)??(?<h>[0-9]{1,3}):(?<m>[0-5][0-9])(?::(?<s>[0-5][0-9](?:[.,][0-9]+)?))?"
    r"\s*(?:(?<half>[AP])\.? ?M\.?)?\s*(?<zone>[A-Z]{0,4}\s*(?:[-+][0-9:]{1,5})?)$"
)
_DOTTED_DATE = r"^\d{1,4}\.\d\d?\.\d{1,4}$"
_ISO = ("%Y-%m-%dT%H:%M:%S%.fZ", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f")


class AmbiguousDatesError(InputError):
    """Nothing in the file says whether the day or the month comes first."""


class TimeReader:
    """Reads the time columns of one table. `sporadic` times need not follow one another, and are NaN if unreadable."""

    def __init__(self, table: Table, numbers: Numbers, options: RecordOptions, *, sporadic: bool = False) -> None:
        self._sporadic = sporadic
        self._table = table
        self._numbers = numbers
        self._options = options
        self.date_order: str | None = None  # set once the dates have shown it
        self._stated_order = options.date_order
        self._stated_offset = 0.0

    def stamps(self, time: TimeColumns, tags: pl.Series | None = None) -> Array:
        """`tags` says whose row each is."""
        table, parts = self._table, time.by_part()
        milliseconds = parts.pop("ms", None)
        column = time.columns[0]
        sample = table.sample(column)
        self._stated_order = self._options.date_order or table.header.date_order(column)
        self._stated_offset = self._offset_in(" ".join(table.names[i] for i in parts.values()))
        compact = is_compact(sample) and not self._options.time_unit
        numbers = sample.str.contains(NUMBER) & ~sample.str.contains(_DOTTED_DATE)
        if len(parts) == 1 and not compact and numbers.sum() * 2 > len(sample):
            cells, stamps = table.cells[column], self._from_numbers(column, tags)
        else:
            unit = (self._options.time_unit or self._stated_unit(parts["hour"])) if "hour" in parts else None
            cells = time_text(table, time, _UNIT_MS.get(unit or ""))
            stamps = self._from_text(cells, tags)
        if not self._sporadic:
            self._require_understood(cells, stamps)
        table.cells.release()
        return np.rint(stamps if milliseconds is None else stamps + np.nan_to_num(self._numbers(milliseconds)))

    def _require_understood(self, cells: pl.Series, stamps: Array) -> None:
        """Rows before the first time and after the last are passed over, with a note."""
        table = self._table
        timed = ~np.isnan(stamps)
        understood = ((stamps > -3e12) & (stamps < 1e14)) | cells.is_null().to_numpy()
        first = int(timed.argmax())
        tail = len(cells) - int(timed[::-1].argmax())
        leading, footer = (each.drop_nulls().cast(pl.String) for each in (cells.head(first), cells.slice(tail)))
        if 0 < len(leading) < timed.sum() and not leading.str.contains(DATE).any():
            understood[:first] = True
            lines = f"lines {table.lines[0]} to {table.lines[first - 1]}"
            table.notes.append(f"{lines}, from {leading[0]!r:.40}, have no time, and were left out.")
        if 0 < len(footer) <= _FOOTER_ROWS and not footer.str.contains(rf"^\d|{DATE}").any():
            understood[tail:] = True
            table.notes.append(f"the rows from {footer[0]!r:.40} on have no time, and were taken for a footer.")
        if not understood.all():
            row = int(np.argmin(understood))
            cure = f"Correct or delete the row. A time is like 2024-01-31 14:00:00. {LAYOUT_FLAGS}"
            raise table.error(row, f"{cells[row]!r:.40} is not a time. {cure}")

    def _offset_in(self, heading: str) -> float:
        stated = re.search(r"(?i)\b(?:GMT|UTC) ?([-+]\d\d?(?::?\d\d)?)\b", heading)
        return (self._offset(stated[1]) or 0.0) if stated else 0.0

    def _stated_unit(self, column: int) -> str | None:
        header = self._table.header
        words = [*re.findall("[a-z]+", header.names[column].lower()), header.units[column].lower()]
        about_time = (text.lower() for text in header.texts(column) if TIME_WORD.search(text))
        words += [word for text in about_time for word in re.findall(r"[\[(]([a-z]+)[\])]", text)]
        return next((word for word in words if word in _UNIT_MS), None)

    def _note_elapsed(self, unit: str | None) -> None:
        texts = (cell.split(": ")[-1] for row in self._table.header.above for cell in row)
        started = next((text for text in texts if re.match(DATE, text)), None)
        if started:
            seconds = "" if unit else ", taken as seconds (see `--time-unit`)"
            self._table.notes.append(
                f"the times are elapsed{seconds}. They count from 1970, and not from {started!r:.40}."
            )

    def _from_numbers(self, column: int, tags: pl.Series | None) -> Array:
        values = self._numbers(column)
        name = self._table.names[column].lower()
        known = values[~np.isnan(values)]
        if not len(known):
            return values
        unit = self._options.time_unit
        middle = float(np.median(known))
        if unit is None and middle > 1e11:  # Unix time in milli-, micro- or nanoseconds
            return values / (1 if middle < 1e14 else 1e3 if middle < 1e17 else 1e6)
        unit = unit or self._stated_unit(column)
        if unit in (None, "days") and known.min() > 32_874 and known.max() < 55_000:  # 1990 to 2050, if days
            steps = np.diff(np.unique(known))
            step = float(np.median(steps)) if len(steps) else 1.0
            fractional = step < 0.5 and abs(step * 1000 - round(step * 1000)) > step / 10
            if unit or self._sporadic or "dat" in name or fractional:
                unit = "serial"
            elif step <= 1:
                raise self._table.error(
                    0, "times may be seconds or spreadsheet days. Give `--time-unit s` or `--time-unit serial`."
                )
        if unit != "serial":
            if middle < 1e8:
                self._note_elapsed(unit)
            return np.clip(values, -1e18, 1e18) * _UNIT_MS[unit or "s"]
        stamps = (values - dates.SERIAL_1970) * DAY_MS
        seconds = np.rint(stamps / 1000) * 1000  # five decimals of a day miss the second by up to 432 ms
        if np.diff(np.unique(known)).min(initial=1) * DAY_MS > 850:
            stamps = seconds
        return self._from_local(np.rint(stamps), tags)

    def _from_text(self, cells: pl.Series, tags: pl.Series | None) -> Array:
        for form in _ISO if cells.head(1).str.contains(r"^\d{4}-").any() else ():
            if cells.head(1).str.to_datetime(form, time_unit="ms", strict=False).has_nulls():
                continue
            times = cells.str.to_datetime(form, time_unit="ms", strict=False, cache=False)
            if times.null_count() == cells.null_count():
                stamps = times.cast(pl.Int64).cast(pl.Float64).to_numpy()
                return stamps if form.endswith("Z") else self._from_local(stamps, tags)
        runs = cells.rle_id().to_numpy()  # a long table gives one time to many consecutive rows
        texts = cells.filter(np.append(True, np.diff(runs) > 0))
        parts = pl.concat(_parts(texts.slice(at, _AT_ONCE)) for at in range(0, len(texts), _AT_ONCE))
        del texts
        clock = parts["clock"].to_numpy()
        if not parts["date"].count():
            if self._sporadic:
                return np.full(len(cells), np.nan)
            self._table.notes.append("the times have no date, so they are counted from 1 January 1970.")
            midnights = np.cumsum(np.diff(clock, prepend=0) < -DAY_MS / 2)
            return np.asarray((clock + DAY_MS * midnights)[runs], dtype=np.float64)
        clock = np.where(clock <= DAY_MS, clock, np.nan)
        local = (self._days(parts["date"], clock, runs) * DAY_MS + clock)[runs]
        zones = {zone: self._offset(zone) for zone in parts["zone"].drop_nulls().unique()}
        if not any(zones):
            return self._from_local(np.rint(local), tags)
        offsets = parts["zone"].replace_strict(zones, default=None, return_dtype=pl.Float64).to_numpy()[runs]
        unzoned = self._from_local(np.where(np.isnan(offsets), np.rint(local), np.nan), tags)
        return np.where(np.isnan(offsets), unzoned, local - offsets)

    def _offset(self, zone: str) -> float | None:
        if match := re.search(r"([-+])([0-9]{1,2}?):?([0-9]{2})?$", zone):
            digits = re.sub(r"\D", "", match[0])
            hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
            return int(match[1] + "1") * (int(hours) * 60 + int(minutes)) * 60_000.0
        if not zone or (self._options.timezone and zone.upper() in ("CST", "PST")):  # Asia has these names too
            return None
        if zone.upper() in _ZONE_HOURS:
            return _ZONE_HOURS[zone.upper()] * 3_600_000.0
        if not self._options.timezone:
            raise InputError(f"{self._table.path}: the zone {zone!r} is not known. Give `--timezone Area/City`.")
        return None

    def _days(self, cells: pl.Series, clock: Array, runs: np.ndarray) -> Array:
        texts = cells.drop_nulls().unique(maintain_order=True).to_list()
        readings = dates.readings(texts, self._stated_order)
        days = {
            order: cells.replace_strict(texts, found, default=None, return_dtype=pl.Float64).to_numpy()
            for order, found in readings.items()
        }
        orders = list(days)
        if len(orders) > 1 and None not in readings[orders[0]]:
            orders = [order for order in days if self._has_serial((days[order] * DAY_MS + clock)[runs])]
            # Daily rows could as well be monthly ones.
            if not orders and not self._sporadic and np.nanmax(clock) > np.nanmin(clock):
                orders = [order for order in days if dates.unbroken(readings[order])]
            if len(orders) != 1:
                flags = " or ".join(f"`--date-order {order}`" for order in days)
                raise AmbiguousDatesError(
                    f"{self._table.path}: {texts[0]!r:.40} may have the day or the month first. Give {flags}."
                )
        if dates.readings(texts, "dmy")["dmy"] != dates.readings(texts, "mdy")["mdy"]:
            self.date_order = orders[0]
        return days[orders[0]]

    def _has_serial(self, stamps: Array) -> bool:
        """Whether some column repeats these times as a number, in any zone."""
        for cells in self._table.cells.head(50).get_columns():
            text = cells.cast(pl.String).str.replace(",", ".", literal=True)
            values = text.cast(pl.Float64, strict=False).to_numpy().clip(-1e18, 1e18)
            for other in (*((values / per - dates.SERIAL_1970) * DAY_MS for per in (1, 1e6)), values * 1000, values):
                if np.mean(np.abs(other - stamps[:50]) < 15 * 3_600_000) > 0.9:
                    return True
        return False

    def _from_local(self, stamps: Array, tags: pl.Series | None) -> Array:
        """In the hour that autumn repeats, a tag's rows are summer time until its clock steps back."""
        zone = self._options.timezone
        if zone is None:
            return stamps - self._stated_offset if self._stated_offset else stamps
        local = pl.Series(stamps.clip(-4e12, 2e14), nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("ms"))
        try:
            early, late = (
                local.dt.replace_time_zone(zone, ambiguous=side, non_existent="null").dt.epoch("ms").cast(pl.Float64)
                for side in (pl.Series(["earliest"]), pl.Series(["latest"]))
            )
        except pl.exceptions.PolarsError as error:
            raise InputError(f"--timezone {zone}: no such zone. Name one like Europe/Berlin.") from error
        if (skipped := early.is_null() & local.is_not_null()).any():
            raise self._table.error(skipped.arg_true()[0], f"clocks in {zone} skipped this time. Check `--timezone`.")
        rows = (early != late).arg_true().to_numpy()
        steps = np.diff(stamps)
        if (steps < 0).sum() > (steps > 0).sum():  # newest first
            rows = rows[::-1]
        twice = pl.DataFrame({"time": stamps[rows], "tag": tags.gather(rows.copy()) if tags is not None else rows * 0})
        time = pl.col("time")
        night = (time // (30 * DAY_MS)).alias("night")  # tells one year's change of clocks from the next
        back = pl.when(time.diff().min() < 0).then(time.diff() < 0).otherwise(time.diff() == 0)
        again = twice.with_columns(night).select((back.fill_null(False).cum_sum() > 0).over("tag", "night"))
        second = rows[again.to_series().to_numpy().astype(bool)]
        result = early.to_numpy().copy()
        result[second] = late.to_numpy()[second]
        return result


def _parts(texts: pl.Series) -> pl.DataFrame:
    """Columns `date` and `zone` as text, and `clock` in milliseconds since midnight."""
    texts = texts.str.replace(r"^(\d{8})[ T:_-]?(\d\d)(\d\d)(\d\d)?", "${1} ${2}:${3}:${4}")
    texts = texts.str.replace(r"^(\d{8} \d\d:\d\d):(\D|$)", "${1}${2}")
    texts = texts.str.replace(r"^([A-Za-z]{3} [A-Za-z]{3} +\d+) (\d+:.*) (\d{4})$", "${1} ${3} ${2}")
    texts = texts.str.replace(r"(\d) (\d\d?)[.:](\d\d)[.:](\d\d)\b", "${1} ${2}:${3}:${4}")
    texts = texts.str.replace(r"( \d\d?:\d\d:\d\d):(\d{3})$", "${1}.${2}")
    texts = texts.zip_with(texts.str.contains(":", literal=True), texts + " 00:00")
    hour = pl.col("h").cast(pl.Float64)
    half = pl.col("half").str.to_uppercase()
    hour = pl.when(half.is_null() | (hour > 12)).then(hour).otherwise(hour % 12 + (half == "P") * 12)
    second = pl.col("s").str.replace(",", ".", literal=True).cast(pl.Float64).fill_null(0)
    clock = (hour * 3600 + pl.col("m").cast(pl.Float64) * 60 + second) * 1000
    return (
        texts.str.extract_groups(_PARTS)
        .struct.unnest()
        .select(pl.col("date", "zone").cast(pl.Categorical), clock=clock)
    )
