"""Exports in the shapes that historians save, and the public real ones."""

import gzip
import json
from datetime import datetime

import numpy as np
import openpyxl
import polars as pl
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.errors import InputError
from agent.records import RecordOptions
from agent.records.reader import read_record

NAN = np.nan
START = np.datetime64("2024-01-31T14:00", "ms")
WANTED = [[1.5, 1], [NAN, 0], [1234.5, 1]]


@pytest.fixture
def read(tmp_path):
    def read(*texts, tags=None, **options):
        paths = [tmp_path / f"{i}.csv" for i in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_record(paths, RecordOptions(**options), tags)

    return read


def rows(header, form, a=("1.5", "Bad", "1234.5"), b=("1", "0", "1"), q=("", "", "")):
    return header + "\n" + "".join(form.format(m=m, a=a[m], b=b[m], q=q[m]) + "\n" for m in range(3))


def long(header, form, good, bad):
    return rows(header, form.replace("TAG", "A"), a=("1.5", "0", "1234.5"), q=(good, bad, good)) + rows(
        "", form.replace("TAG", "B"), a=("1", "0", "1"), q=(good,) * 3
    )


ISO = "2024-01-31 14:0{m}:00"
SHAPES = {
    "titles and units": rows("Report\nFrom,2024-01-01 00:00\n\nTime,A,B\n,degC,%", ISO + ",{a},{b}"),
    "units in names": rows("t_stamp, a [bar] ,B (%)", ISO + ".000,{a},{b}", b=("ON", "OFF", "true")),
    "date and time": rows("sep=;\nDate;Time;A;B", "31.01.24;14:0{m};{a};{b}", a=("1,5", "#VALUE!", "1.234,5")),
    "thousands": rows("Time,A,B", "1/31/2024 2:0{m}:00 PM,{a},{b}", a=("1.5", "I/O Timeout", '"1,234.5"')),
    "month name": rows("Time\tA\tB", "Jan 31, 2024 3:0{m} PM CET\t{a}\t{b}"),
    "offset": rows("Time|A|B", "31-JAN-24 08:3{m}:00.0 -0530|{a}|{b}"),
    "blanks": rows("Date Time A B", "31/01/2024 14:0{m}:00 {a} {b}", a=("1,5", "Bad", "1234,5")),
    "compact": rows("Time,A,B", "20240131140{m}00,{a},{b}"),
    "formatted": rows("Time,A,B", ISO + ",{a},{b}", a=("1.5 °C", "", "1234.5 °C")),
    "serial": "Time,A,B\n45322.58333,1.5,1\n45322.58403,,0\n45322.58472,1234.5,1\n",
    "epoch ms": "ts,A,B\n1706709600000,1.5,1\n1706709660000,,0\n1706709720000,1234.5,1\n",
    "wide quality": rows(
        "Time,A,A Quality,B,B Quality", ISO + ",{a},{q},{b},192", a=("1.5", "0", "1234.5"), q=(192, 24, 192)
    ),
    "blocks": rows("A,,B,\nTimestamp,Value,Timestamp,Value", ISO + ",{a}," + ISO + ",{b}"),
    "opc codes": long("tagpath,t_stamp,value,quality", "TAG," + ISO + ",{a},{q}", 192, 0),
    "two qualities": long("DateTime,TagName,Value,vValue,Quality,QualityDetail", ISO + ",TAG,{a},{a},{q},192", 0, 1),
    "words": long("NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS", "TAG," + ISO + ",{a},{q}", "Good", "Suspect"),
    "questionable": long("Tag,Timestamp,Value,Questionable", "TAG," + ISO + ",{a},{q}", "False", "True"),
    "no header": long("", "TAG,{a},{q}," + ISO, "GOOD", "BAD"),
    "footer": rows("Time,A,B", ISO + ",{a},{b}") + "\nAverage,618,0.67\n(3 rows affected)\n",
    "heading of two lines": rows('Time,"A\n(bar)",B', ISO + ",{a},{b}"),
    "integrity": long("tagpath,floatvalue,dataintegrity,t_stamp", "TAG,{a},{q}," + ISO, 192, 0),
    "dotted clock": rows("Time,A,B", "31.01.2024 14.0{m}.00:000,{a},{b}"),
    "wide digits": rows("Time,A,B", ISO + ",{a},{b}", a=("\uff11\uff0e\uff15", "", "1234.5")),
    "gzip": gzip.compress(rows("Time,A,B", ISO + ",{a},{b}").encode()),
    "utf-16 unmarked": rows("Time,A,B", ISO + ",{a},{b}").encode("utf-16-le"),
}


def assert_wanted(record):
    np.testing.assert_array_equal(record.times, START + np.arange(3) * 60_000)
    np.testing.assert_array_equal(record.columns(["A", "B"]), WANTED)
    assert len(record.names) == 2


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_samples(read, shape):
    assert_wanted(read(SHAPES[shape]))


def test_workbooks_and_parquet(tmp_path):
    table = {"Time": [datetime(2024, 1, 31, 14, m) for m in range(3)], "A": [1.5, None, 1234.5]}
    table["B"] = [True, False, True]
    pl.DataFrame(table).write_parquet(tmp_path / "r.parquet")
    book = openpyxl.Workbook()
    for row in (["Trend"], list(table), *zip(*table.values(), strict=True)):
        book.active.append(row)
    book.save(tmp_path / "r.xlsx")
    assert_wanted(read_record(tmp_path / "r.parquet"))
    assert_wanted(read_record(tmp_path / "r.xlsx"))


def test_dates_are_settled_by_spacing_by_another_file_or_by_the_flag(read):
    one_day = "Time,A\n01/02/2024 22:00,1\n01/02/2024 23:00,2\n"
    with pytest.raises(InputError, match="--date-order"):
        read(one_day)
    assert str(read(one_day, date_order="mdy").times[0]).startswith("2024-01-02")
    assert str(read(one_day + "02/02/2024 00:00,3\n").times[0]).startswith("2024-02-01")
    assert str(read(one_day, "time, a\n31/01/2024 22:00,1\n31/01/2024 23:00,2\n").times[-1]).startswith("2024-02-01")


@pytest.mark.parametrize("order", [1, -1])
def test_the_hour_that_autumn_repeats_is_kept(read, order):
    lines = [f"2024-10-27 {t},{i}" for i, t in enumerate(["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"])]
    record = read("\n".join(["Time,A", *lines[::order]]), timezone="Europe/Berlin")
    assert (str(record.times[0]), record.values.ravel().tolist()) == ("2024-10-26T23:30:00.000", list(range(6)))


def test_a_slow_tag_is_held_without_looking_ahead_or_bridging_a_gap(read):
    fast = "".join(f"F,{t},{t}\n" for t in (*range(0, 50, 10), *range(1000, 1030, 10)))
    record = read("tag,time,value\n" + fast + "S,0,1\nS,21,2\nS,1015,3\n", period_s=10)
    slow = record.columns(["S"]).ravel()
    assert slow[:5].tolist() == [1, 1, 1, 2, 2]
    assert np.isnan(slow[30:102]).all()
    assert slow[102] == 3


def test_a_tag_logged_on_change_is_held_between_changes(read):
    fast = "".join(f"F,{t},{t}\n" for t in range(8))
    record = read("tag,time,value\n" + fast + "S,0,1\nS,1,(2)\nS,2,3-\nS,5,4\nS,6,Bad\n")
    np.testing.assert_array_equal(record.columns(["S"]).ravel(), [1, -2, -3, -3, -3, 4, NAN, NAN])


def inspect(path):
    result = CliRunner().invoke(cli, ["inspect", str(path), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_real_long_exports(shared):
    folder = shared / "data" / "exports"
    wincc = inspect(folder / "wincc_lect_test.csv")
    flow = wincc["tags"]["CauQ1_RCEa"]
    assert (flow["good"], flow["max"], wincc["start"][:10], len(wincc["tags"])) == (425, 1.771701, "2025-11-10", 47)
    probe = inspect(folder / "grafana_long_varmelager.csv")["tags"]["Probe-2"]
    assert (probe["min"], probe["max"]) == (25.4375, 25.8125)
    assert sum(tag["good"] for tag in inspect(folder / "influxdb_annotated_two_tables.csv")["tags"].values()) == 1874
    assert [tag["max"] for tag in inspect(folder / "pi_long_pidata.csv")["tags"].values()] == [12, 3.5, 32.4, 3.2]


def test_real_spikes_are_counted_pointed_out_and_left_out(shared):
    path, tag = shared / "data" / "exports" / "pi_datalink_wide_solar_data.csv", "EL_Solar_BusBarn_Total_KW"
    written = pl.read_csv(path, skip_rows=2, has_header=False, infer_schema=False)[:, 1].cast(float, strict=False)
    facts = inspect(path)["tags"][tag]
    assert (facts["good"], facts["max"]) == ((written.abs() < 1e6).sum(), written.filter(written < 1e6).max())
    record = read_record(path, tags=[tag])
    assert np.nanmax(record.values) < 1e6
    assert any("spikes" in note for note in record.notes)


@pytest.mark.parametrize(("name", "period_s"), [("steps", 1), ("random_a", 3), ("random_b", 3)])
def test_jittering_lab_records_keep_every_row(shared, name, period_s):
    path = shared / "data" / "tclab" / f"apm_mimo_{name}.txt"
    record = read_record(path)
    assert record.period_s == period_s
    np.testing.assert_array_equal(record.values, np.loadtxt(path, delimiter=",", skiprows=1)[:, 1:])


def test_fit_takes_several_files_and_reports_their_bad_samples(tmp_path):
    noise = np.random.default_rng(0).normal(size=600)
    paths = [tmp_path / "late.csv", tmp_path / "early.csv"]
    for path, span in zip(paths, (range(300, 600), range(300)), strict=True):
        path.write_text("time,A\n" + "".join(f"{t},{noise[t] if t % 300 != 9 else 'Bad'}\n" for t in span))
    result = CliRunner().invoke(cli, ["fit", *map(str, paths), "--outputs", "A", "--out", str(tmp_path / "site")])
    assert "Fitted 600 samples" in result.stdout
    assert "bad samples: A 2." in result.stderr
