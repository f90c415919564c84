from agent.config.loader import load_config
from agent.monitor.witnesses import witnesses_of

CONFIG = """
version: 1
tags: {A: {tolerance: 1}, B: {tolerance: 1}, C: {tolerance: 1}, D: {tolerance: 1}, SUM: {formula: B + C}}
loops: {FIC: {pv: D, op: OP, valve: V}}
sections: {s: {period: 1s, relations: [A = SUM, C = D], loops: [FIC]}}
"""


def test_without_a_model_they_are_the_instruments_of_its_relations_or_its_loop(tmp_path):
    (path := tmp_path / "c.yaml").write_text(CONFIG)
    section = load_config(path).sections["s"]
    assert ["".join(witnesses_of(section, tag)) for tag in "ACDV"] == ["BC", "ABD", "C", "D"]
