"""Tables of findings, as people and calibration systems save them."""

from datetime import UTC, datetime
from pathlib import Path

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from agent.commission.findings.table import read_findings_table
from agent.config.schema import Config, Section, Tag
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.records import RecordOptions

TAGS = {"TT101": Tag("TT101", None, "degC", (0, 200), 0.5, asset="40-1187"), "PT102": Tag("PT102", unit="bar")}
SECTION = Section("duct", 10.0, "kalman", Path(), SectionModel(Roles(tuple(TAGS)), 10.0))
CONFIG = Config(Path("c.yaml"), None, Path(), {}, TAGS, {"duct": SECTION})
WHEN = datetime(2024, 3, 14, 9, 30, tzinfo=UTC).timestamp()
CORRECTED = [(WHEN, "TT101", "corrected", 1.2, -0.1)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path, read.notes = tmp_path / "f.csv", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_findings_table(path, CONFIG, RecordOptions(**options), read.notes.append)

    return read


def gist(findings):
    return [(each.time, each.tag, each.outcome, each.as_found, each.as_left) for each in findings]


def test_the_contracts_table(read):
    first, second = read(
        "time,section,tag,outcome,as_found,as_left,by,note,entered\n"
        '2024-03-14T09:30:00Z,duct,TT101,corrected,1.2,-0.1,Ann,"loose, and wet",2024-03-15T09:30:00Z\n'
        "2024-03-14T10:30:00+01:00,duct,,process-changed\n"
    )
    assert gist([first]) == CORRECTED
    assert (first.entered, first.by, first.note) == (WHEN + 86_400, "Ann", "loose, and wet")
    assert (second.entered, second.section, second.tag) == (WHEN, "duct", "")
    assert read("time,section,tag,outcome\n") == []


@pytest.mark.parametrize(
    "content",
    [
        b"Kalibrierliste M\xe4rz\r\n\r\nTag No.;Cal Date;Result;As Found (\xb0C);As Left (\xb0C)\r\n"
        b"TT-101;14.03.2024 09:30;Adjusted;1,2;-0,1\r\n",
        "Instrument\tDate\tTime\tAction\tAs-found error\tAs-left error\n"
        "tt101\t3/14/2024\t9:30 AM\tRe-calibrated\t+1.2 °C\t-0.1 °C\n".encode("utf-16"),
        "sep=,\nAsset No,Completed,As Found Result,As Left Result,As Found Error (% span),As Left Error (% span)\n"
        "40-1187,14-Mar-24 09:30,FAIL,PASS,0.6,-0.05\n\nTotal: 1\n",
        "Tag,Date,Status,Adjusted,As Found,As Left,Unit\nTT101,45365.39583333,Fail,Yes,0.096,-0.008,mA\n",
        "time,tag,outcome,as_found,as_left\n45365.39583333,TT101,corrected,1.2,(0.1)\n",
        "Tag,Date,Result,As Found,As Left\nTT101,2024-03-14 09:30,Adjusted,1.2,0.1-\n,Total,,1.2,\n",
        "Tag,Date,Nominal,As Found,As Left\nTT101,2024-03-14 09:30,0,0.2,0\nTT101,2024-03-14 09:30,100,101.2,99.9\n",
        "Tag,Date,Result,As Found,As Left\nTT101,2024-03-14 09:30,Pass,1.2,-0.1\nFT9,2024-03-14 09:30,Pass,N/A,-\n",
    ],
)
def test_an_export_gives_what_a_clean_table_does(read, content):
    assert gist(read(content)) == CORRECTED


def test_a_date_alone_is_its_midnight(read):
    assert read("Tag;Date;Result\nTT101;14.03.2024;Pass\n")[0].time == WHEN - 9.5 * 3600


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["Site report"], [], ["Tag", "Calibration date", "Outcome", "As found", "As left"]):
        book.active.append(row)
    book.active.append(["TT101", datetime(2024, 3, 14, 9, 30), "Corrected", 1.2, -0.1])
    book.save(tmp_path / "f.xlsx")
    assert gist(read((tmp_path / "f.xlsx").read_bytes())) == CORRECTED


def test_what_cannot_be_used_is_left_out_with_a_note(read):
    found = read(
        "Tag,Date,Result,As Found (% span)\nPT102,2024-03-14 10:30,Pass - not adjusted,0.1\n"
        "TT101,2024-03-14 10:30,Fail,0.9\nFT9,2024-03-14 10:30,Pass,0\n",
        timezone="Europe/Berlin",
    )
    assert gist(found) == [(WHEN, "PT102", "sensor-right", None, None)]
    assert [each.split(": ")[1].split()[0] for each in read.notes] == ["1", "TT101", "'As"]


@pytest.mark.parametrize(
    ("rows", "cure"),
    [
        ("2024-03-14,,TT110,corrected,", r"f.csv:2: .*Did you mean 'TT101'"),
        ("2024-03-14,,TT101,corected,", r"f.csv:2: .*Did you mean 'corrected'"),
        ("2024-03-14,,TT101,,1", "f.csv:2: the outcome is missing"),
        ("2024-03-14,,TT101,corrected,\nyesterday,,TT101,corrected,", "f.csv:3: 'yesterday' is not a date"),
        (",,TT101,corrected,", "f.csv:2: '' is not a date"),
        ("2024-03-14,dukt,TT101,corrected,", "Did you mean 'duct'"),
        ("2024-03-14,duct,,corrected,", "needs a tag"),
        ("2024-03-14,,,process-changed,", "needs a section"),
        ("2024-03-14,,TT101,corrected,high", "not a number"),
        ("2024-03-14,,TT101,corrected,1,2", "6 cells, where the heading has 5"),
        ("01/03/2024 08:00,,TT101,corrected,\n02/03/2024 09:00,,PT102,replaced,", "--date-order"),
    ],
)
def test_refusals(read, rows, cure):
    with pytest.raises(InputError, match=cure):
        read(f"time,section,tag,outcome,as_found\n{rows}\n")


CELLS = st.sampled_from(
    ["", "TT101", "duct", "2024-03-14", "1/2/24", "9:30", "Pass", "corrected", "1,5", "1e999", '"', "-"]
)


@settings(derandomize=True, max_examples=60, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.sampled_from(["time;tag;outcome;as_found;entered", "Date;Tag;Result;Time;As Found"]), st.data())
def test_any_table_is_read_or_refused_with_its_name(read, heading, data):
    rows = data.draw(st.lists(st.lists(CELLS, min_size=5, max_size=5), max_size=3))
    try:
        assert all(each.time >= 0 for each in read("\n".join([heading, *map(";".join, rows)])))
    except InputError as error:
        assert "f.csv" in str(error)
