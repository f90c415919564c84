"""What people type that YAML reads in another way is refused with its cause."""

import random

import pytest

from agent.config.expansion import read_document
from agent.config.loader import load_wiring
from agent.errors import InputError

HEAD = 'version: 1\nendpoints:\n  plc: {url: "modbus+tcp://127.0.0.1:502"}\ntags:\n  A:'
ADDRESS = ["endpoint: plc", "table: holding", "address: 1", "type: int16"]


@pytest.fixture(params=["braces", "lines"])
def load(request, tmp_path):
    def load(entry):
        keys = [*ADDRESS, entry]
        body = f" {{{', '.join(keys)}}}" if request.param == "braces" else "".join(f"\n    {key}" for key in keys)
        (tmp_path / "c.yaml").write_text(f"{HEAD}{body}\n", "utf-8")
        return load_wiring(tmp_path / "c.yaml")[1][0]

    return load


@pytest.mark.parametrize(
    ("entry", "cure"),
    [
        ("scale: 0,1", "0.1 in place of 0,1"),
        ("scale: -2,5e-3", "-2.5e-3 in place of"),
        ("offset: 1.234,5", "1234.5 in place of"),
        ("range: [0,5, 10,5]", "decimals with a point"),
        *(
            (f"unit: {text}", f"starts with \\{text[0]} needs quotes")
            for text in ("%", "%RH", "@20C", "`C", ">50", "*")
        ),
        *((f"unit: {text}", f"starts with \\{text[0]} needs quotes") for text in ("*C", "&", "&C")),
        ("unit: [bar] abs", "brackets in quotes"),
        *((f'unit: "{path}"', "single quotes") for path in (r"C:\Users\me", r"C:\plant", r"C:\new\table", "C:\\new\\")),
        *((f'unit: "{path}"', "single quotes") for path in (r"models\new.json", r"\\nas\tags", r"D:\x64", r"A\bob")),
    ],
)
def test_a_slip_is_refused_with_its_line_and_cure(load, entry, cure):
    with pytest.raises(InputError, match=rf"c.yaml:\d+: .*{cure}"):
        load(entry)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("'%'", "%"),
        (r"'C:\new\table'", r"C:\new\table"),
        (r'"C:\\new\\table"', r"C:\new\table"),
        (r'"\u00b0C"', "°C"),
        (r'"2\" pipe"', '2" pipe'),
        ('"0,1"', "0,1"),
    ],
)
def test_each_cure_gives_what_was_meant(load, written, meant):
    assert load(f"unit: {written}").unit == meant


def test_escapes_and_empty_blocks_that_may_be_meant_are_read(tmp_path):
    (tmp_path / "c.yaml").write_text('node: "ns=2;s=A\\tB"\nnote: "one\\r\\ntwo"\nempty: >\n')
    assert read_document(tmp_path / "c.yaml", []).data == {"node": "ns=2;s=A\tB", "note": "one\r\ntwo", "empty": ""}


def test_text_cut_at_a_comma_in_braces_says_so(tmp_path):
    (tmp_path / "c.yaml").write_text(f"{HEAD} {{{', '.join(ADDRESS)}, unit: bar, abs}}\n")
    with pytest.raises(InputError, match="a comma ends a value"):
        load_wiring(tmp_path / "c.yaml")


def test_numbers_as_keys_and_items_need_no_space_after_a_comma(tmp_path):
    (tmp_path / "c.yaml").write_text("a: {x: 0,1: 2}\nb: [0,50]\n")
    assert read_document(tmp_path / "c.yaml", []).data == {"a": {"x": "0", "1": "2"}, "b": ["0", "50"]}


def test_no_windows_path_in_double_quotes_is_silently_changed(tmp_path):
    rng = random.Random(0)
    for _ in range(80):
        folders = [rng.choice("abefnrtvx0_NLPUudsé") + rng.choice(["ew", "64", " b"]) for _ in range(rng.randint(1, 3))]
        path = "\\".join([rng.choice(["C:", ".", "pki", "\\\\nas"]), *folders]) + ".pem"
        (tmp_path / "c.yaml").write_text(f'é: {{file: "{path}"}}\n', "utf-8")
        with pytest.raises(InputError, match="single quotes"):
            read_document(tmp_path / "c.yaml", [])
