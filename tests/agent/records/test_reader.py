import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.errors import InputError
from agent.records import RecordOptions
from agent.records.names import split_unit
from agent.records.reader import read_record

NAN = np.nan
CSV = "time,A,B\n2024-01-01T00:00:00Z,1.5,2\n2024-01-01T00:00:10Z,Bad,4\n2024-01-01T00:00:30Z,5,inf\n"


@pytest.fixture
def read(tmp_path):
    def read(text, period_s=None, encoding="utf-8"):
        (tmp_path / "r.csv").write_bytes(text.encode(encoding))
        return read_record(tmp_path / "r.csv", RecordOptions(period_s))

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.replace("\n", "\r\n\r\n"),
        "\n\n" + CSV.replace("time", "When").replace(",", ", "),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", "\t").replace("T", " ").replace("Z", ""),
        CSV.replace(",", "   ").replace("T", " "),
        CSV.replace("T00", "T01").replace("Z", ".000+01:00"),
        "A,B,Timestamp\n5,,1704067230\n9,9,1704067200\n#N/A,4,1704067210\n1.5,2,1704067200\n",
    ],
    ids=["plain", "crlf", "padded", "semicolons", "tabs", "blanks", "zone", "unsorted epoch"],
)
def test_one_record_saved_many_ways(read, text, encoding):
    record = read(text, encoding=encoding)
    assert (record.names, record.period_s) == (("A", "B"), 10)
    np.testing.assert_array_equal(record.times, np.datetime64("2024-01-01", "ms") + np.arange(4) * 10_000, strict=True)
    np.testing.assert_array_equal(record.columns(["B", "A"]), [[2, 1.5], [4, NAN], [NAN, NAN], [NAN, 5]])
    assert "1 of 4 samples" in record.notes[0]


def test_a_file_with_no_header_needs_a_period(read):
    text = "   1.0e+000\t  -2.5e-001\t\n   2.0e+000\t   3.0e+000\t\n"
    record = read(text, 0.5)
    assert (record.names, record.values.tolist(), record.period_s) == (("c1", "c2"), [[1, -0.25], [2, 3]], 0.5)
    with pytest.raises(InputError, match="--period"):
        read(text)


def test_jitter_keeps_the_period_and_a_longer_period_thins(read):
    text = "time,A\n" + "".join(f"{t},{i}\n" for i, t in enumerate([0, 1.01, 1.99, 3.02, 4.0, 5.005, 6.0]))
    assert (read(text).period_s, read(text).values.ravel().tolist()) == (1, list(range(7)))
    assert read(text, 3).values.ravel().tolist() == [0, 3, 6]
    with pytest.raises(InputError, match="rows are 1s apart"):
        read(text, 0.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("time,A\n", "at least two rows"),
        ("PK\0\0", "not a text file"),
        (CSV.replace("2024-01-01", "01/02/2024"), "--date-order dmy"),
        (CSV + "\nTotal,1,2\n" + CSV[-27:], r"r.csv:6: 'Total' is not a time"),
        (CSV.replace("Bad", "1,2"), r"r.csv:3: 4 cells"),
        (CSV.replace("Bad", '"1,200"').replace("1.5", "1"), r"r.csv:3: .*--decimal"),
        (CSV + "2124-01-01T00:00:00Z,1,2\n", "longest ends at 2124"),
        (CSV.replace("A,B", "A,A"), "more than one column"),
        (CSV.replace("A,B", "A1,B"), "no column is called 'A'"),
    ],
)
def test_a_bad_record_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text).columns(["A"])


@settings(derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck))
@given(st.integers(0, len(CSV)), st.integers(0, 30), st.text(',;"\n\t .-:e1é', max_size=4))
def test_any_damage_gives_a_regular_grid_or_an_input_error(read, at, cut, typed):
    with contextlib.suppress(InputError):
        record = read(CSV[:at] + typed + CSV[at + cut :])
        assert record.values.shape == (len(record.times), len(record.names))
        assert (np.diff(record.times).astype(int) == round(record.period_s * 1000)).all()


@pytest.mark.parametrize("name", ["glassfurnace", "dryer2", "steamgen", "winding"])
def test_public_records_read_as_numpy_reads_them(shared, name):
    path = shared / "data" / "daisy" / f"{name}.dat"
    np.testing.assert_array_equal(read_record(path, RecordOptions(10)).values, np.loadtxt(path))


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("T_out_SF (TT140.2)", ""),
        ("Flow [FIC-101]", ""),
        ("Flow (m3/h)", "m3/h"),
        ("Dust (PM10)", "PM10"),
        ("T (K)", "K"),
    ],
)
def test_a_tag_id_in_brackets_is_not_a_unit(name, unit):
    assert split_unit(name)[1] == unit
