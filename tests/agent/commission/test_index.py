"""Instrument indexes, as people keep them."""

import openpyxl
import pytest

from agent.commission.index import read_index
from agent.errors import InputError
from agent.records import RecordOptions

CLEAN = {"description": "Outlet", "unit": "degC", "range": (-20, 150.5), "tolerance": "0.5% span"}


@pytest.fixture
def read(tmp_path):
    def read(content, tags=("TT101.PV",)):
        path, read.notes = tmp_path / "index.csv", []
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_index(path, tags, RecordOptions(), read.notes.append)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "Tag No.,Service,Eng. Units,LRV,URV,Accuracy\nTT-101,Outlet,degC,-20,150.5,±0.5% of span\nFT9,,,,,\n",
        "Unit 4 instruments\r\n\r\nInstrument;Description;Range;Tolerance (% span)\r\n"
        "tt 101;Outlet;-20…150,5 degC;0,5\r\n",
        "PI Tag\tTag\tDescriptor\tUOM\tZero\tSpan\tTol\nTT101.PV\t4-TT-1\tOutlet\tdegC\t-20\t170.5\t0.5 % FS\n".encode(
            "utf-16"
        ),
        "Tag,Desc,Calibrated Range,Max error\nTT101,Outlet,-20 to 150.5 degC,0.5% span\n"
        "TT101,Outlet,-20 - 150.5 degC,0.5% span\n",
    ],
)
def test_an_index_gives_what_a_clean_one_does(read, content):
    assert read(content) == {"TT101.PV": CLEAN}


def test_a_workbook_with_assets_priorities_and_addresses(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Tag", "Units", "Tolerance", "SAP Equipment No", "Criticality", "Address", "Data type"])
    book.active.append(["A", "degC", "±0.5 °C", 104471, "A", "ns=2;s=A"])
    book.active.append(["B", "%", "1%", "40-1", "3 - Low", 40011, "REAL"])
    book.save(tmp_path / "i.xlsx")
    first, second = read((tmp_path / "i.xlsx").read_bytes(), "AB").values()
    assert first == {
        "unit": "degC",
        "tolerance": 0.5,
        "asset": "104471",
        "priority": "high",
        "endpoint": "opcua",
        "node": "ns=2;s=A",
    }
    assert [second[key] for key in ("tolerance", "priority", "endpoint", "reference", "type")] == [
        1,
        "low",
        "modbus",
        "40011",
        "float32",
    ]


@pytest.mark.parametrize(
    ("heading", "cell", "cure"),
    [
        ("Range", "wide", "is no range"),
        ("Range", "9 to 1", "does not rise"),
        ("Range", '"0 to 1,000"', "--decimal"),
        ("Tolerance", "1% span", "needs a range"),
        ("Priority", "soon", "is no priority"),
        ("Address", "%IW64", "browse --match"),
        ("Address", "40001", "Data type"),
    ],
)
def test_a_cell_that_cannot_be_used_is_left_out_with_its_line(read, heading, cell, cure):
    assert read(f"Tag,Unit,{heading}\nTT101,K,{cell}\n") == {"TT101.PV": {"unit": "K"}}
    assert ("index.csv:2" in read.notes[0], cure in read.notes[0]) == (True, True)


def test_rows_that_contradict_each_other_and_an_index_of_another_plant(read):
    assert (read("Tag,Unit\nTT101,K\nTT-101,degC\n"), "listed again" in read.notes[-1]) == ({}, True)
    with pytest.raises(InputError, match="lists none"):
        read("Tag,Unit\nFT9,K\n")


@pytest.mark.parametrize("high", ["1 100", "1\u202f100", "1'100", "1.100,0"])
def test_grouped_digits_and_an_asset_that_became_a_number(read, high):
    for content in (f"Tag;Asset;LRV;URV\nTT101;4471.0;0,5;{high}\n", f"Tag;Asset;Range\nTT101;4471;0,5 - {high}\n"):
        assert read(content) == {"TT101.PV": {"asset": "4471", "range": (0.5, 1100)}}


def test_a_range_with_one_end_is_said_to_be_left_out(read):
    assert read("Tag,Unit,LRV,URV\nTT101,K,0,#N/A\n") == {"TT101.PV": {"unit": "K"}}
    assert "only one end" in read.notes[0]
