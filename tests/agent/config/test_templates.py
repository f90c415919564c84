"""Includes, templates, tolerances, and the list of all that is wrong."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config.loader import load_config
from agent.config.shards import Shard
from agent.config.tolerance import parse_tolerance
from agent.diagnosis.known.knowledge import parse_relation, tags_in
from agent.errors import InputError

PUMPS = """\
templates:
  pump:
    tags:
      <unit>.A: {endpoint: plc, table: input, address: <base>, type: int16, tolerance: 1%, description: Flow of <unit>}
      <unit>.B: {endpoint: plc, table: input, address: <base+1>, type: int16, range: [0, 200], tolerance: 0.5% span}
      <unit>.C: {endpoint: plc, table: input, address: <base+2>, type: int16, tolerance: 2}
    sections:
      <unit>:
        period: 1s
        relations:
          - <unit>.A = <unit>.B
          - <unit>.B = <unit>.C
        write:
          flags: {<unit>.A: {endpoint: plc, table: coil, address: <base>}}
"""
MAIN = """\
version: 1
include: [parts/*.yaml]
endpoints: {plc: {url: "modbus+tcp://127.0.0.1:502", unit: 1}, dcs: {url: "opc.tcp://127.0.0.1:4840", security: none}}
units:
  P1: {template: pump, base: 10}
  P2: {template: pump, base: 20, without: <unit>.C}
"""


@pytest.fixture
def load(tmp_path):
    def load(main=MAIN, pumps=PUMPS):
        (tmp_path / "parts").mkdir(exist_ok=True)
        (tmp_path / "parts/pumps.yaml").write_text(pumps)
        (tmp_path / "c.yaml").write_text(main)
        return load_config(tmp_path / "c.yaml")

    return load


def problems(load, *texts):
    with pytest.raises(InputError) as refusal:
        load(*texts)
    return re.sub(r"\S*[/\\](?=\w+\.yaml:)", "", str(refusal.value)).splitlines()


def test_each_unit_gets_its_names_addresses_and_writes_and_what_is_written_out_wins(load):
    config = load(MAIN + 'tags: {P2.B: {endpoint: dcs, node: "ns=2;s=B", asset: 7}}\nsections: {P1: {on_delay: 9s}}')
    tags, first, second = config.tags, *config.sections.values()
    assert [tags[name].point.address.address for name in ("P1.A", "P1.C", "P2.A")] == [10, 12, 20]
    assert (tags["P2.A"].description, tags["P2.A"].share, tags["P2.B"].tolerance) == ("Flow of P2", 0.01, 1)
    assert (tags["P2.B"].point.endpoint, tags["P2.B"].asset, first.on_delay) == ("dcs", "7", 9)
    assert (second.columns, second.write.flags["P2.A"].address.address) == (("P2.A", "P2.B"), 20)
    assert [each.name for each in config.files[:2]] == ["c.yaml", "pumps.yaml"]


def test_every_problem_is_listed_at_the_line_that_was_written_and_a_templates_only_once(load):
    main = MAIN + "  P3: {template: pupm}\n  P4: {template: pump}\nsections: {x: {model: gone.json}}\nhistroy: {}\n"
    found = problems(
        load, main, PUMPS.replace("tolerance: 2}", "tolerance: 2, unti: K}").replace("= <unit>.B", "= <unit>.Z")
    )
    assert found[0] == "6 problems:"
    assert [line.split(": ")[0] for line in found[1:6]] == [
        "c.yaml:7",
        "pumps.yaml:4",
        "c.yaml:10",
        "pumps.yaml:6",
        "pumps.yaml:11",
    ]
    assert ("Did you mean 'pump'" in found[1], found[5].endswith("So it is for 1 more.")) == (True, True)


@pytest.mark.parametrize(
    ("more", "cure"),
    [
        ("  P3: {template: pump, base: ten}", "needs a whole number"),
        ("  P3: {template: pump, base: 30, without: [C]}", "Give the whole name"),
        ("  P3: {template: pump, base: 10}", "overlaps the write sections.P1"),
        ("templates: {pump: {sections: {<unit>: {period: 2s}}}}", "also given at"),
        ("sections: {x: {relations: [P1.A = P2.A]}}", "period: this is required"),
        ("sections: {x: {period: 1s, relations: [P1.A < P2.A]}}", "write an equation"),
        ("sections: {x: {period: 1s, relations: [P1.A = P1.A]}}", "says nothing"),
        ("sections: {x: {period: 1s, relations: [P1.A = N]}}\ntags: {N: {}}", "give N a `tolerance`"),
        ("sections: {x: {period: 1s}}", "say what it is made of"),
        ("sections: {x: {outputs: [A], train: yesterday}}", "write START..END"),
        ("tags: {N: {tolerance: 1% span}}", "needs the tag's `range`"),
        ("tags: {N: {formula: M + 1}, M: {formula: 2 * N}}", "worked out from itself"),
        ("tags: {N: {formula: \"__import__('os')\"}}", "unknown function"),
        ("tags: {P1.A: {formula: 2 * N}}", "a formula has no address"),
    ],
)
def test_refusals(load, more, cure):
    assert cure in "\n".join(problems(load, MAIN + more))


def test_a_missing_include_is_named_and_files_may_include_each_other(load):
    assert "no file matches" in problems(load, MAIN.replace("parts/", "other/"))[0]
    assert len(load(MAIN, PUMPS + "include: ../c.yaml\n").sections) == 2


def test_sections_that_share_a_tag_share_its_flag_and_a_shard(load):
    more = "sections:\n" + "".join(f"  x{n}: {{period: 1s, relations: [P1.A = {n} * P2.B]}}\n" for n in range(1, 9))
    config = load(MAIN + more + 'write: {flags: {<tag>: {endpoint: dcs, node: "ns=2;s=<tag>.F"}}}')
    assert {str(config.sections[name].write.flags["P2.B"].address) for name in ("x1", "x8", "P2")} == {"ns=2;s=P2.B.F"}
    assert len(set(Shard(0, 50).owners(config).values())) == 1


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("0.5", (0.5, "unit")),
        ("±0.5 %", (0.5, "reading")),
        ("+/- 1% of reading", (1, "reading")),
        ("2 % FS", (2, "span")),
    ],
)
def test_tolerances(text, meant):
    assert parse_tolerance(text) == meant == parse_tolerance(str(parse_tolerance(text)))


NAMES = ["FT", "FT-101", "FT-101A", "TT101.PV", "10-FT-101", "Flow rate", "T (K)", "Füllstand", "log"]


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.permutations(NAMES), st.sampled_from([" + ", " - ", "*", " / 2 + "]))
def test_any_declared_name_is_read_whole(names, between):
    written = [f"`{name}`" if name == "log" else name for name in names[:3]]
    (relation,) = parse_relation(f"{written[0]}{between}{written[1]} = {written[2]}", NAMES, {})
    assert tags_in(relation.residual) == tuple(names[:3])
