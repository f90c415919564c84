"""Proposals on made-up plants, whose groups and drivers are known by construction."""

import shlex

import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter

from agent.cli.main import cli
from agent.commission.proposal import propose
from agent.config.loader import load_config


def lagged(signal, samples, delay=0):
    return lfilter([0] * delay + [1 / samples], [1, 1 / samples - 1], signal)


def units(rng, count, rows, followers=3):
    """Unit n has the driver Un, and followers Yn.0, Yn.1 and so on."""
    tags = {}
    for unit in range(count):
        drive = 6 * lagged(rng.normal(size=rows), 20)
        tags[f"U{unit}"] = drive
        for each in range(followers):
            tags[f"Y{unit}.{each}"] = rng.choice([-1, 2]) * lagged(drive, rng.uniform(2, 8), rng.integers(1, 4))
    return {name: 50 + values + 0.05 * rng.normal(size=rows) for name, values in tags.items()}


def proposed(tags):
    return propose(list(tags), np.column_stack(list(tags.values())), 10)


@pytest.mark.parametrize("mess", ["none", "spikes", "trend", "gaps"])
def test_two_hundred_tags_fall_into_their_units(mess):
    rng, rows = np.random.default_rng(1), 3000
    tags = units(rng, 45, rows) | {f"lone{each}": np.cumsum(rng.normal(size=rows)) for each in range(20)}
    glitches = rng.choice(rows, 30)
    for values in tags.values():
        if mess == "spikes":
            values[glitches[:15]], values[glitches[15:]] = 1e30, values[glitches[15:]] + 8
        elif mess == "trend":
            values += np.linspace(0, 20, rows) + 3 * np.sin(np.arange(rows) * 2 * np.pi / 1440)
        elif mess == "gaps":
            values[1000:1400] = values[rng.choice(rows, 200)] = np.nan
    proposal = proposed(tags)
    assert {(roles.inputs, roles.outputs) for roles in proposal.sections} == {
        ((f"U{unit}",), tuple(f"Y{unit}.{each}" for each in range(3))) for unit in range(45)
    }
    assert proposal.unchecked == tuple(f"lone{each}" for each in range(20))


def test_what_is_no_measurement_is_set_aside():
    rng, rows = np.random.default_rng(2), 3000
    set_point, heater = (np.repeat(rng.uniform(-5, 5, rows // 100), 100) for _ in range(2))
    flow = lagged(set_point, 3) + 0.05 * rng.normal(size=rows)
    tags = {
        "SP": set_point,
        "flow": flow,
        "heater": heater,
        "T": lagged(flow + heater, 5, 1) + 0.05 * rng.normal(size=rows),
        "again": flow,
        "total": np.cumsum(rng.uniform(1, 2, rows)) % 1000,
        "spare": np.where(np.arange(rows) == 7, 1e30, 4.0),
        "lab": np.where(np.arange(rows) % 100, np.nan, flow),
        "a|b": flow + 1,
    }
    proposal = proposed(tags)
    (roles,) = proposal.sections
    assert (roles.outputs, roles.inputs, roles.controlled) == (("T",), ("flow", "heater"), ("flow",))
    reasons = {tag: reason.split()[0] for tag, reason in proposal.set_aside.items()}
    assert reasons == {
        "SP": "set",
        "again": "copy",
        "total": "counter",
        "spare": "constant",
        "lab": "too",
        "a|b": "rename",
    }


def test_a_weak_driver_behind_a_strong_one_is_found():
    rng = np.random.default_rng(6)
    (strong, weak), lone = lagged(rng.normal(size=(2, 3000)), 20), np.cumsum(rng.normal(size=3000))
    tags = {"strong": strong, "weak": weak, "lone": lone, "Y": lagged(strong + 0.15 * weak, 4, 1)}
    proposal = proposed({name: values + 0.002 * rng.normal(size=3000) for name, values in tags.items()})
    assert [(roles.outputs, roles.inputs) for roles in proposal.sections] == [(("Y",), ("strong", "weak"))]
    assert proposal.unchecked == ("lone",)


def test_a_redundant_pair_is_recognised_and_one_of_it_is_an_output():
    rng = np.random.default_rng(7)
    tags = units(rng, 1, 3000)
    proposal = proposed(tags | {"again": tags["U0"] + 0.2 + 0.03 * rng.normal(size=3000)})
    assert proposal.pairs == (("U0", "again"),)
    assert [(roles.inputs, roles.outputs[-1]) for roles in proposal.sections] == [(("U0",), "again")]


def test_a_tag_that_holds_steady_by_itself_is_checked_against_its_own_past():
    rng = np.random.default_rng(8)
    proposal = proposed(units(rng, 1, 3000) | {"level": 5 + rng.normal(size=3000)})
    assert (proposal.sections[-1].outputs, proposal.unchecked) == (("level",), ())


def test_units_stay_whole_among_more_tags_than_are_studied_at_once():
    proposal = proposed(units(np.random.default_rng(9), 80, 2000))
    assert {roles.inputs for roles in proposal.sections if len(roles.outputs) == 3} == {(f"U{n}",) for n in range(80)}


def test_the_solar_plant_falls_into_its_exchanger_field_and_pyranometers(shared):
    """The units and their drivers are those of the record's SOURCE.md."""
    table = pl.read_csv(shared / "data/years/condat.csv.gz")[45 * 288 : 105 * 288].select(cs.numeric())
    proposal = propose(table.columns, table.to_numpy(), 300)

    def home(tag):
        return next(roles for roles in proposal.sections if tag in roles.outputs)

    exchanger, field, pyranometers = map(home, ("TT240_1", "TT140_7", "SS175_3"))
    assert len({exchanger, field, pyranometers}) == 3
    assert {"TT140_1", "EM_T_OUT", "EM_T_IN", "EM210"} <= set(exchanger.outputs)
    assert {"FT110_1", "FT210_1", "TT240_2"} <= set(exchanger.inputs)
    assert {"FT110_1", "TT140_1", "SS175_2"} <= set(field.inputs)
    assert {"SS175_1", "SS175_2"} <= set(pyranometers.tags)
    assert {("SS175_2", "SS175_1"), ("TT240_1", "EM_T_OUT"), ("TT240_2", "EM_T_IN")} <= set(proposal.pairs)


def test_a_large_group_is_split_into_sections_that_can_be_fitted():
    proposal = proposed(units(np.random.default_rng(3), 1, 1000, followers=150))
    outputs = [tag for roles in proposal.sections for tag in roles.outputs]
    assert len({tag for roles in proposal.sections for tag in roles.tags}) == 151
    assert len(outputs) == len(set(outputs)) > 140
    assert max(len(roles.tags) for roles in proposal.sections) <= 80


def fit(folder, tags, *flags):
    table = np.column_stack([1.7e9 + 10 * np.arange(len(next(iter(tags.values())))), *tags.values()])
    header = ",".join(f'"{name}"' for name in ("time", *tags))
    np.savetxt(folder / "normal.csv", table, "%.12g", ",", header=header, comments="")
    return CliRunner().invoke(cli, ["fit", str(folder / "normal.csv"), *map(str, flags)])


def test_fit_writes_every_section_and_its_printed_flags_give_the_same_model(tmp_path):
    rng = np.random.default_rng(4)
    tags = units(rng, 2, 600, followers=1) | {"lone": np.cumsum(rng.normal(size=600))}
    tags["it's hot, $x"] = tags.pop("Y1.0")
    result = fit(tmp_path, tags, "--out", tmp_path / "all")
    assert result.exit_code == 0, result.output
    assert "no other tag moves with them: lone." in result.output
    sections = load_config(tmp_path / "all/plantwatch.yaml").sections
    assert {name: each.model.roles.inputs for name, each in sections.items()} == {
        "plant-1": ("U0",),
        "plant-2": ("U1",),
    }

    flags = next(line for line in result.output.splitlines() if "--section plant-2" in line)
    assert fit(tmp_path, tags, *shlex.split(flags), "--out", tmp_path / "one").exit_code == 0
    assert (tmp_path / "one/plant-2.model.json").read_text() == (tmp_path / "all/plant-2.model.json").read_text()


@pytest.mark.parametrize(("flags", "words"), [((), "no two usable tags"), (("--inputs", "A"), "need --outputs")])
def test_fit_refuses_when_it_cannot_propose(tmp_path, flags, words):
    noise = dict(zip("AB", np.random.default_rng(5).normal(size=(2, 500)), strict=True))
    result = fit(tmp_path, noise, *flags, "--out", tmp_path / "site")
    assert result.exit_code == 2
    assert words in result.output
    assert not (tmp_path / "site").exists()
