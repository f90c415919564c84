"""`loops` in a config."""

import pytest

from agent.config.document import ConfigError
from agent.config.loader import load_config
from agent.diagnosis.interface import Roles

CASCADE = """
loops:
  TIC: {pv: T, sp: T.SP, op: F.SP, mode: T.MODE}
  FIC: {pv: F, sp: F.SP, op: F.OP, valve: FV}
"""


def load(tmp_path, text):
    (path := tmp_path / "c.yaml").write_text(f"version: 1\n{text}", encoding="utf-8")
    return load_config(path)


@pytest.mark.parametrize("keys", ["inputs: [P, F, T.SP], loops: [TIC, FIC]", "inputs: [P, F.OP, T.SP]"])
def test_loops_bring_their_measurements_and_valves_and_take_away_their_commands(tmp_path, keys):
    section = load(tmp_path, f"{CASCADE}sections: {{s: {{period: 1s, outputs: [X], {keys}}}}}").sections["s"]
    assert section.plan.roles == Roles(("X", "T", "F"), ("P", "FV"), ("T", "F"), ("FV",))
    assert section.columns == ("X", "T", "F", "P", "F.OP", "F.SP", "T.SP", "T.MODE")


def test_a_valve_takes_its_description_and_tolerance_from_tags_and_loops_repeat_in_templates(tmp_path):
    config = load(
        tmp_path,
        """
templates:
  line:
    tags: {FV<unit>: {description: Feed <unit>, tolerance: 3}}
    loops: {FIC<unit>: {pv: F<unit>, op: OP<unit>, valve: FV<unit>}}
    sections: {line<unit>: {period: 1s, loops: [FIC<unit>]}}
units: {"1": {template: line}, "2": {template: line}}
""",
    )
    assert [each.suspects for each in config.sections.values()] == [("F1", "FV1"), ("F2", "FV2")]
    assert not any(each.trouble for each in config.sections.values())
    valve = config.tags["FV2"]
    assert (valve.description, valve.unit, valve.tolerance) == ("Feed 2", "%", 3)


@pytest.mark.parametrize(
    ("loops", "more", "said"),
    [
        ("{L: {pv: A}}", "", "loops.L.op"),
        ("{L: {pv: A, op: A}}", "", "a name of its own"),
        ("{L: {pv: A, op: B, valve: 'V|W'}}", "", "without '|'"),
        ("{L: {pv: A, op: B, manual: [MAN]}}", "", "needs `mode`"),
        ("{L: {pv: A, op: B, mode: M, manual: [Bad]}}", "", "stands for a bad reading"),
        ("{L: {pv: A, op: B, position: Z}}", "", "needs `valve`"),
        ("{L: {pv: A, op: B, travel: [4, 4]}}", "", "must differ"),
        ("{L: {pv: A, op: B, valve: V}, K: {pv: C, op: D, valve: V}}", "", "V is also the valve of L"),
        ("{L: {pv: A, op: B, valve: V}, K: {pv: B, op: D}}", "", "B is also a measurement of K"),
        ("{L: {pv: A, op: B, valve: V}, K: {pv: C, sp: B, op: D}}", "", "B is also the set point or mode of K"),
        ("{L: {pv: A, op: B, valve: V}}", "tags: {V: {range: [0, 100]}}", "feedback goes under `position`"),
        ("{L: {pv: A, op: B}}", "tags: {A: {formula: C + 1}}", "must be a plain reading"),
        ("{M: {pv: A, op: B}}", "", "no loop is called 'L'"),
    ],
)
def test_a_mistake_is_refused_with_its_place(tmp_path, loops, more, said):
    with pytest.raises(ConfigError, match=r"c\.yaml:\d") as error:
        load(tmp_path, f"loops: {loops}\nsections: {{s: {{period: 1s, loops: [L]}}}}\n{more}")
    assert said in str(error.value)
