"""Files in the forms that data loggers and public agencies write."""

import random
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.errors import InputError
from agent.records import RecordOptions, files
from agent.records.reader import read_export, read_record

ROWS = 30
A = [round(61 + 0.37 * i, 2) for i in range(ROWS)]
B = [round(14.5 - 0.11 * i, 2) for i in range(ROWS)]
START = datetime(2024, 12, 31, 20)  # the 366th day, and a new year within the file


def every(minutes, start=START):
    return [start + timedelta(minutes=minutes * i) for i in range(ROWS)]


def table(header, row, times=None):
    return header + "".join(row(t, A[i], B[i], i) + "\n" for i, t in enumerate(times or every(15)))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "r.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        export = read_export([tmp_path / "r.csv"], RecordOptions(**options))
        assert min(export.lines.values()) >= 0
        return export

    return read


def assert_holds(export, times, names=("A", "B"), values=(A, B), only=True):
    found = {one.name: one for one in export.series}
    assert list(found) == list(names) or not only
    for name, written in zip(names, values, strict=True):
        np.testing.assert_array_equal(found[name].stamps.view("datetime64[ms]"), np.array(times, "datetime64[ms]"))
        np.testing.assert_array_equal(found[name].values, written)


def ending(t):
    """The day and the HHMM of a logger that calls midnight 2400."""
    return (t - timedelta(days=1), 2400) if (t.hour, t.minute) == (0, 0) else (t, t.hour * 100 + t.minute)


def doy(t):
    return t.timetuple().tm_yday


# Headings, the finest step in minutes that they can tell, and the cells of one time.
SPLIT_TIMES = [
    ("Year,Month,Day,Hour,Minute", 1, lambda t: f"{t.year},{t.month},{t.day},{t.hour},{t.minute}"),
    ("Tag,Monat,Jahr,Stunde,Minute,Sekunde", 0.5, lambda t: f"{t:%d,%m,%Y,%H,%M},{t.second}"),
    ("#YY,MM,DD,hh,mm", 1, lambda t: f"{t:%y,%m,%d,%H,%M}"),
    ("Minute,Hour,Day,Month,Year", 1, lambda t: f"{t:%M,%H,%d,%m,%Y}"),
    ("Datum,Stunde", 60, lambda t: f"{(t - datetime(1899, 12, 30)).days},{t.hour}"),
    ("YEAR,MO,DY,HR", 60, lambda t: f"{t:%Y,%m,%d},{t.hour}"),
    ("Year,Month,Day", 1440, lambda t: f"{t:%Y,%m,%d}"),
    ("Year,Month,Day,Time", 1, lambda t: f"{t:%Y,%b,%d,%H:%M}"),
    ("Year,Month,Day,Hour,Minute,AM/PM", 1, lambda t: f"{t:%Y,%m,%d,%I,%M,%p}"),
    ("Year,DOY,HHMM", 1, lambda t: f"{ending(t)[0].year},{doy(ending(t)[0])},{ending(t)[1]}"),
    ("Year_RTM,Day_RTM,Hour_Minute_RTM,Seconds", 0.5, lambda t: f"{t:%Y,%j},{t.hour * 100 + t.minute},{t.second}"),
    ("Year,Julian day,Hour", 1, lambda t: f"{t:%Y,%j},{t.hour + t.minute / 60:.3f}"),
    ("Year,DOY", 1, lambda t: f"{t.year},{doy(t) + t.hour / 24 + t.minute / 1440:.5f}"),
    ("Date,Hour", 60, lambda t: f"{ending(t)[0]:%Y-%m-%d},{ending(t)[1] // 100}"),
    ("Date,Hour,Min", 1, lambda t: f"{t:%d.%m.%Y},{t.hour},{t.minute}"),
    ("Date,Time", 1, lambda t: f"{t:%Y-%m-%d,%H%M}"),
    ("DATE,TIME", 0.5, lambda t: f"{t:%Y%m%d,%H%M%S}"),
    ("Date,Time (s)", 0.5, lambda t: f"{t:%Y-%m-%d},{t.hour * 3600 + t.minute * 60 + t.second}"),
    ("YYYYMMDD,HH", 60, lambda t: f"{t:%Y%m%d},{t.hour}"),
    ("MESS_DATUM", 60, lambda t: f"{t:%Y%m%d%H}"),
    ("TIMESTAMP_START", 1, lambda t: f"{t:%Y%m%d%H%M}"),
    ("time", 1, lambda t: f"{t:%Y%m%d:%H%M}"),
]


@pytest.mark.parametrize(("headings", "finest", "cells"), SPLIT_TIMES, ids=[each[0] for each in SPLIT_TIMES])
def test_a_time_split_over_columns_is_put_together(read, headings, finest, cells):
    rng = random.Random(headings)
    for day in (datetime(2024, 12, 31), *(datetime(1995, 1, 1) + timedelta(rng.randrange(12_000)) for _ in range(2))):
        step = finest * (rng.choice([1, 2, 10, 30]) if finest < 60 else 1)
        times = every(step, day + timedelta(days=1, minutes=-step * rng.randint(3, 20)))
        text = table(f"{headings},A,B\n", lambda t, a, b, i: f"{cells(t)},{a},{b}", times)
        assert_holds(read(text.replace(",", rng.choice(",;\t"))), times)


@pytest.mark.parametrize(
    ("preamble", "cells", "step"),
    [
        ("", lambda t: f"101,{ending(t)[0].year},{doy(ending(t)[0])},{ending(t)[1]}", 15),
        ("", lambda t: f"7,{t:%Y,%j},{t.hour * 100 + t.minute},{t.second}", 0.5),
        (" Hilltop\n 40.05 -88.37 213 m\n", lambda t: f"{t:%Y %j %m %d %H %M} {t.hour + t.minute / 60:.3f}", 1),
        ("", lambda t: f"{t:%Y %m %d %H}", 60),
        ("", lambda t: f"{t:%Y,%m,%d,%H,%M,%S}", 0.5),
        ("", lambda t: f"53131 {t:%Y%m%d %H%M}", 15),
    ],
    ids=["campbell", "campbell seconds", "surfrad", "hourly", "six parts", "packed"],
)
def test_a_split_time_without_a_header_is_found_by_its_steps(read, preamble, cells, step):
    mark = "," if "," in cells(START) else " "
    export = read(table(preamble, lambda t, a, b, i: mark.join([cells(t), str(a), str(b)]), every(step)))
    before = cells(START).count(mark) + 1
    assert_holds(export, every(step), (f"c{before + 1}", f"c{before + 2}"), only=False)


def test_times_without_a_year_count_from_1970(read):
    times = every(15, datetime(1970, 12, 31, 20))
    export = read(table("DOY,HHMM,A,B\n", lambda t, a, b, i: f"{t:%j,%H%M},{a},{b}", times))
    assert_holds(export, times)
    assert "no year" in export.notes[0]


def test_parquet_may_split_its_times(tmp_path):
    parts = {name: [getattr(t, name) for t in every(15)] for name in ("year", "month", "day", "hour", "minute")}
    pl.DataFrame(parts | {"A": A, "B": B}).write_parquet(tmp_path / "r.parquet")
    assert_holds(read_export([tmp_path / "r.parquet"], RecordOptions()), every(15))


@pytest.mark.parametrize(
    ("headings", "cells", "step", "tags"),
    [
        ("Date,Hour", lambda t, i: f"{t:%Y-%m-%d},{i % 7}", 1440, ["Hour"]),
        ("Time,Year,Month,Day", lambda t, i: f"{t},{t:%Y,%m,%d}", 15, ["Year", "Month", "Day"]),
        ("Year,Month,Day,Hour,Min,Max", lambda t, i: f"{t:%Y,%m,%d,%H},{i},50", 60, ["Min", "Max"]),
        ("Batch,Time", lambda t, i: f"{t:%Y%m%d}01,{t}", 15, ["Batch"]),
    ],
)
def test_a_tag_that_is_called_like_a_part_of_a_time_stays_a_tag(read, headings, cells, step, tags):
    times = every(step, datetime(2024, 3, 18))
    export = read(table(f"{headings},A,B\n", lambda t, a, b, i: f"{cells(t, i)},{a},{b}", times))
    assert [one.name for one in export.series] == [*tags, "A", "B"]
    assert_holds(export, times, only=False)


@pytest.mark.parametrize(
    ("header", "row", "refusal"),
    [
        ("Year,Month,Day,Hour,A\n", lambda i: f"2023,2,{29 if i == 9 else 1 + i // 24},{i % 24}", ":11: '2023-02-29"),
        ("Year,DOY,HHMM,A\n", lambda i: f"2023,{366 if i == 9 else 1},{i}", ":11: '2023 day 366"),
        ("Date,Time,A\n", lambda i: f"2024-03-18,{15 * i}", ":6: '60' .*--time-unit"),
        ("", lambda i: f"{124 if i == 9 else 101},2024,78,{i}", ":10: rows of array 124"),
    ],
)
def test_parts_that_make_no_time_are_refused_at_their_line(read, header, row, refusal):
    with pytest.raises(InputError, match=refusal):
        read(table(header, lambda t, a, b, i: f"{row(i)},{a}"))


@pytest.mark.parametrize(
    "headings",
    ["A,A_cd,B,B_cd", "A,F_A,B,F_B", "A,Qualifier,B,Qualifier", "A,A_ATTRIBUTES,B,B Flag", "A,Merk 1,B,Merk 2"],
)
def test_qualifiers_are_neither_tags_nor_their_names(read, headings):
    rng = random.Random(headings)
    codes = ["A", "P", "P:e"]
    text = table(f"Time,{headings}\n", lambda t, a, b, i: f"{t},{a},{codes[i % 2]},{b},{rng.choice(codes)}")
    assert_holds(read(text), every(15))


def test_a_qualifier_in_a_long_table_splits_no_tag_and_a_bad_one_counts(read):
    text = table(
        "Time,Tag,Value,Flag\n", lambda t, a, b, i: f"{t},A,{a},{'AP'[i % 2]}\n{t},B,{b},{'A' if i else 'Invalid'}"
    )
    assert_holds(read(text), every(15), values=(A, [np.nan, *B[1:]]))


def test_qualifiers_may_come_before_their_values(read):
    text = table("Time,Flag,A,Flag,B\n", lambda t, a, b, i: f"{t},{'AP'[i % 2]},{a},{'A' if i else 'Bad'},{b}")
    assert_holds(read(text), every(15), values=(A, [np.nan, *B[1:]]))


def test_dead_tags_are_no_qualifiers(read):
    export = read(table("Time,A,FA,B,FB\n", lambda t, a, b, i: f"{t},{a},Bad,{b},Bad"))
    assert_holds(export, every(15), ("A", "FA", "B", "FB"), (A, [np.nan] * ROWS, B, [np.nan] * ROWS))


def test_a_column_of_zones_keeps_the_hour_that_autumn_repeats(read):
    change = datetime(2024, 11, 3, 6)

    def row(t, a, b, i):
        zone, behind = ("EDT", 4) if t < change else ("EST", 5)
        return f"X\t{t - timedelta(hours=behind):%Y-%m-%d %H:%M}\t{zone}\t{a}\t{'AP'[i % 2]}"

    times = every(15, change - timedelta(hours=3))
    header = "# A station\nagency_cd\tdatetime\ttz_cd\t11_00010\t11_00010_cd\n5s\t20d\t6s\t14n\t10s\n"
    assert_holds(read(table(header, row, times)), times, ["11_00010"], [A], only=False)


@pytest.mark.parametrize(
    "header",
    [
        "Site,Town,Height\nDemo,Ely,120\nWhen,A,B\n",
        "Date,Site,Operator\n2024-03-18,Ely,Bob\nWhen,A,B\n",
        "Time zone,Site,Operator,Model\nUTC,Ely,Bob,X\nWhen,A,B,\n,degC,bar,\n",
        "When,A,B\nTop,100,200\nType,Analog,Pulse\n",
        "Time,A,B\nTop,100,200\nWhere,Jacket,Feed\n",
        '"TOA5","Hill","CR1000","1234"\n"TIMESTAMP","A","B"\n"TS","Deg C","l"\n"","Avg","Smp"\n',
    ],
)
def test_names_are_told_from_metadata_above_or_below_them(read, header):
    assert_holds(read(table(header, lambda t, a, b, i: f"{t},{a},{b}")), every(15))


def test_rows_may_be_padded_to_the_width_of_the_metadata(read):
    header = "Source,Id,City,State,Land,Time Zone,Height,Unit,Ver,Use\nX,17,-,-,-,0,120,C,3,any\nYear,DOY,HHMM,A,B\n"
    assert_holds(read(table(header, lambda t, a, b, i: f"{t:%Y,%j,%H%M},{a},{b},,,,,")), every(15))


PLAIN = table("Time,A,B\r\n", lambda t, a, b, i: f"{t},{a:.2f},{b:.2f}\r")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
def test_nul_padding_loses_nothing(read, encoding):
    rng = random.Random(0)
    edges = [0, len(PLAIN), *(i for i, char in enumerate(PLAIN) if char in ",\r" or PLAIN[i - 1] == "\n")]
    for at in (*edges[:2], *rng.sample(edges, 12)):
        assert_holds(
            read(
                (PLAIN[:at] + "\0" * rng.choice([1, 3, 3 if PLAIN[at : at + 1] == "," else 512]) + PLAIN[at:]).encode(
                    encoding
                )
            ),
            every(15),
        )
    assert_holds(read(PLAIN + "\0" * 5_000_000), every(15))


def test_text_lost_to_nuls_never_gives_a_wrong_sample(read):
    rng = random.Random(0)
    for _ in range(60):
        at, length = rng.randrange(40, len(PLAIN) - 200), rng.choice([20, 32, 100])
        export = read(PLAIN[:at] + "\0" * length + PLAIN[at + length :])
        for one, written in zip(export.series, (A, B), strict=True):
            good = ~np.isnan(one.values)
            samples = set(zip(one.stamps.view("datetime64[ms]")[good].tolist(), one.values[good], strict=True))
            assert samples <= set(zip(every(15), written, strict=True)), (at, length)
            assert len(samples) >= ROWS - 5


def test_the_row_after_a_power_cut_is_kept_and_the_torn_one_is_named(read):
    lines = PLAIN.splitlines(keepends=True)
    export = read("".join([*lines[:4], lines[4][:22], "\0" * 300, *lines[5:]]))
    assert_holds(export, np.delete(every(15), 3), values=(np.delete(A, 3), np.delete(B, 3)))
    assert "the first on line 5" in export.notes[0]


def test_a_number_cut_short_at_the_end_of_the_file_is_left_out(read):
    assert_holds(read(PLAIN[:-6] + "\0" * 300), every(15)[:-1], values=(A[:-1], B[:-1]))


def test_a_nul_in_a_number_costs_the_row_only_if_it_took_a_digit(read):
    assert_holds(read(PLAIN.replace("61.37", "6\x001.37")), every(15))
    export = read(PLAIN.replace("61.37", "6\0.37"))
    assert_holds(export, np.delete(every(15), 1), values=(np.delete(A, 1), np.delete(B, 1)))


def test_a_binary_file_is_still_refused(read):
    with pytest.raises(InputError, match="not a text file"):
        read(random.Random(0).randbytes(5000))


def segment(second, x0):
    return (
        f"|\nChannels|2||\nDate|2024/03/18|2024/03/18|\nTime|06:00:{second:02}.25|06:00:{second:02}.25|\n"
        f"Y_Unit_Label|V|mA|\nX0|{x0}|{x0}|\nDelta_X|0.5|0.5|\n***End_of_Header***|||\nX_Value|A|B|Comment\n"
    )


@pytest.mark.parametrize("times", ["running", "afresh", "implied", "implied afresh"])
@pytest.mark.parametrize("rows_in_segment", [ROWS, 10])
@pytest.mark.parametrize(("separator", "mark"), ["\t.", "\t,", ",."])
def test_labview_files(read, monkeypatch, times, rows_in_segment, separator, mark):
    rng = random.Random(times)
    comments = ["", "", "", "|", "|2024-03-18 06:00:00", '|5" pipe', "|open|then shut", "|a, b; c"]

    def row(t, a, b, i):
        x = (i % rows_in_segment if "afresh" in times else i) / 2
        above = "" if i % rows_in_segment else segment(i // 2, x)
        return f"{above}{'' if 'implied' in times else x}|{a}|{b}{rng.choice(comments)}"

    monkeypatch.setattr(files, "BLOCK_BYTES", 500)
    text = table("LabVIEW Measurement|\nWriter_Version|2\n***End_of_Header***|\n", row)
    export = read(text.replace(".", mark).replace("|", separator))
    assert_holds(export, every(0.5 / 60, datetime(1970, 1, 1)))
    assert [one.unit for one in export.series] == ["V", "mA"]
    assert export.lines.total() == text.count("\n")


def across(labels, cells):
    return ",".join([labels, *map(str, cells)]) + "\n"


@pytest.mark.parametrize(
    ("header", "labels", "after"),
    [
        (across("Tag", every(15)), "{}", []),
        ("Shift report\n\n" + across("", every(15)), "{}", []),
        (across("No,Unit,Signal", [*every(15), "Mean"]), "7,bar,{}", [3.5]),
        (across("Date", (t.date() for t in every(15))) + across("Time", (t.time() for t in every(15))), "{}", []),
        (across("Time", (int((t - datetime(1970, 1, 1)).total_seconds()) for t in every(15))), "{}", []),
        (across("Tag", ((t - datetime(1899, 12, 30)) / timedelta(days=1) for t in every(15))), "{}", []),
    ],
    ids=["plain", "titled", "described", "date over time", "epoch", "serial"],
)
def test_a_row_for_each_tag(read, header, labels, after):
    text = header + across(labels.format("A"), [*A, *after]) + across(labels.format("B"), [*B, *after])
    export = read(text)
    assert_holds(export, every(15))
    assert (export.lines.total(), export.lines["samples"]) == (text.count("\n"), 2)


def test_a_row_for_each_tag_and_day(read):
    times = every(240, datetime(2024, 3, 18, 4))
    text = across("Meter,Date", (f"{t:%H:%M}" for t in times[:6]))
    for at in range(0, ROWS, 6):
        text += across(f"A,{times[at].date()}", A[at : at + 6]) + across(f"B,{times[at].date()}", B[at : at + 6])
    assert_holds(read(text), times)


def test_a_row_with_more_values_than_times_is_refused(read):
    with pytest.raises(InputError, match=r"r\.csv:3: more values"):
        read(across("Tag", every(15)) + across("A", A) + across("B", [*B, 1]))


def test_start_times_of_channels_in_a_preamble_do_not_turn_the_table(read):
    header = across("Started", every(1)[:3]) + "Range,10,10,10\nTime,A,B,Spare\n"
    assert_holds(read(table(header, lambda t, a, b, i: f"{t},{a},{b},1")), every(15), only=False)


BURSTS = [at + step for at in range(0, 6000, 1000) for step in (0, 2, 3, 7, 8, 10, 15, 16)]
ON_CHANGE = {
    "long": "tag,time,value\n" + "".join(f"A,{t},{t}\nB,{t + 1},{t}\n" for t in BURSTS),
    "rows left out": "time,A\n" + "".join(f"{t},{t}\n" for t in range(600) if t % 100 < 40),
    "cells left blank": "time,B,A\n" + "".join(f"{t},1,{t if t % 100 < 40 else ''}\n" for t in range(540)),
}


@pytest.mark.parametrize("form", ON_CHANGE)
def test_a_record_logged_on_change_names_the_flag_that_holds_its_values(tmp_path, form):
    path = tmp_path / "r.csv"
    path.write_text(ON_CHANGE[form])
    record = read_record(path)
    assert np.isnan(record.columns(["A"])).mean() > 0.5
    assert "--max-gap" in " ".join(record.notes)
    assert "--max-gap" in CliRunner().invoke(cli, ["inspect", str(path)]).output
    held = read_record(path, RecordOptions(max_gap_s=1000))
    assert not np.isnan(held.columns(["A"])).any()
    assert "--max-gap" not in " ".join(held.notes)


def test_the_advised_gap_is_the_longest_silence_rounded_up(tmp_path):
    (tmp_path / "r.csv").write_text(ON_CHANGE["long"])
    assert "`--max-gap 17m`" in read_record(tmp_path / "r.csv").notes[-1]  # 984 s


def test_a_whole_record_gets_no_such_advice(tmp_path):
    (tmp_path / "r.csv").write_text(PLAIN)
    assert read_record(tmp_path / "r.csv").notes == ()
