"""Loops by the usual names, and cascades by their readings."""

from itertools import islice

import numpy as np
import pytest
import yaml

from agent.commission.proposal.loops import find_loops, is_command
from agent.config.loader import load_config
from plants.drum.plant import Drum
from plants.interface import tags_of
from tests.agent.diagnosis.known.stated import plantwatch


@pytest.fixture(scope="module")
def drum():
    return dict(zip(tags_of(Drum()), np.transpose(list(islice(Drum().simulate((), 1, True), 4400))), strict=True))


@pytest.mark.parametrize(
    "endings",
    [(".PV", ".SP", ".OP", ".MODE"), ("_pv", "_sv", "_mv", "_mode"), ("/PV.CV", "/SP.CV", "/OUT.CV", "/MODE.CV")],
)
def test_a_cascade_is_found_under_each_maker_s_names_with_modes_in_numbers(drum, endings):
    names = dict(zip(("PV", "SP", "OP", "MODE"), endings, strict=True))
    loops = find_loops({tag.split(".")[0] + names.get(tag.partition(".")[2], ""): each for tag, each in drum.items()})
    assert {each.name: (each.valve, each.manual) for each in loops} == {"FIC202": ("FV202", ("0",)), "LIC201": ("", ())}


def test_an_outlet_is_no_controller_s_output():
    assert not find_loops({"HX1.IN": np.arange(9.0), "HX1.OUT": np.arange(9.0)})
    assert [is_command(each, ["HX1.IN", "FIC1.PV"]) for each in ("HX1.OUT", "FIC1.OUT", "FIC1.SP")] == [
        False,
        True,
        True,
    ]


def test_propose_declares_the_loops_and_gives_a_lone_valve_a_section(tmp_path):
    record = tmp_path / "normal.csv"
    plantwatch("simulate", "drum", "--moves", "--duration", "6h", "--out", record)
    header, *rows = record.read_text().splitlines()
    noise = np.random.default_rng(0).normal(0, 0.2, (len(rows), 2)).cumsum(axis=0) + 50
    lines = [f"{header},PIC9.PV,PIC9.OP", *(f"{row},{a:.3f},{b:.3f}" for row, (a, b) in zip(rows, noise, strict=True))]
    record.write_text("\n".join(lines))
    assert "3 control loops, with 1 cascade." in plantwatch("propose", record, "--out", tmp_path)
    loops = yaml.safe_load((tmp_path / "plantwatch.yaml").read_text())["loops"]
    assert (loops["FIC202"]["manual"], "valve" in loops["LIC201"]) == (["MAN"], False)
    sections = load_config(tmp_path / "plantwatch.yaml").sections
    assert sections["PIC9"].suspects == ("PIC9.PV", "PV9")
    suspects = sections["plant"].suspects
    assert {"FIC202.PV", "FV202", "PI205"} <= {*suspects}
    assert not [each for each in suspects if each.endswith((".SP", ".OP", ".MODE"))]


def test_fit_advises_no_set_point_and_warns_of_one_that_it_is_given(tmp_path):
    record = tmp_path / "normal.csv"
    plantwatch("simulate", "drum", "--moves", "--duration", "3h", "--out", record)
    roles = "--outputs", "FIC202.PV", "--controlled", "FIC202.PV", "--inputs"
    assert "a controller's own" in plantwatch("fit", record, *roles, "FIC202.SP", "--out", tmp_path / "a")
    plantwatch("fit", record, *roles, "FI200", "--out", tmp_path / "b")
    said = plantwatch("check", tmp_path / "b/plantwatch.yaml")
    assert "controlled output" in said
    assert any(f"One more tag would help: {each}." in said for each in (*Drum.outputs, *Drum.inputs))
