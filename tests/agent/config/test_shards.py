from dataclasses import replace
from pathlib import Path

import pytest

from agent.config.schema import Config, Section, Tag, Writes
from agent.config.shards import Shard, owner
from agent.config.wiring import Endpoint, Point
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from tests.peers.memory_plc import MODBUS


def test_shares_are_even_and_a_further_shard_takes_sections_only_for_itself():
    names = [f"section{number}" for number in range(900)]
    three = [owner(name, 3) for name in names]
    assert all(abs(three.count(index) - 300) < 57 for index in range(3))  # four binomial deviations
    assert all(owner(name, 4) in (before, 3) for name, before in zip(names, three, strict=True))


@pytest.mark.parametrize("text", ["3/3", "0/0", "-1/3", "1", "a/b", "0/1001"])
def test_a_bad_share_is_refused(text):
    with pytest.raises(ValueError, match="I/N"):
        Shard.parse(text)


def test_sections_on_one_rtu_line_stay_together(tmp_path):
    (tmp_path / "alias").symlink_to(tmp_path / "tty0")
    urls = [f"modbus+rtu://{tmp_path}/{name}" for name in ("tty0", "alias", "tty1", "tty2")] + [
        "modbus+tcp://127.0.0.1"
    ]
    endpoints = {f"e{n}": Endpoint(f"e{n}", MODBUS, MODBUS.settings(url=url)) for n, url in enumerate(urls)}
    tags = {f"{name}-{copy}": Tag(f"{name}-{copy}", Point(name, None)) for name in endpoints for copy in range(20)}
    sections = {name: Section(name, 1.0, "kalman", Path(), SectionModel(Roles((name,)), 1.0)) for name in tags}
    sections["e1-0"] = replace(sections["e1-0"], write=Writes(fault=Point("e2", None)))  # ties two lines
    config = Config(Path(), None, Path(), endpoints, tags, sections)
    shard_of = {name: index for index in range(7) for name in Shard(index, 7).of(config).sections}
    assert len(shard_of) == len(sections)
    for line in (("e0", "e1", "e2"), ("e3",)):
        assert len({index for name, index in shard_of.items() if name.startswith(line)}) == 1
    assert all(index == owner(name, 7) for name, index in shard_of.items() if name.startswith("e4"))
