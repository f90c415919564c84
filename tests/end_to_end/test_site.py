"""The example site, from its export and index to flags on a real OPC UA server, as the manual has it."""

import asyncio
import contextlib
import csv
import re
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from agent.config.loader import load_config
from agent.runtime.agent import Agent
from agent.runtime.outputs.metrics import Exposition
from agent.runtime.store.journal_file import read_journal
from agent.runtime.web.status import Status
from agent.simulation.clock import SteppedClock
from agent.simulation.plc import SimulatedPlc
from tests.agent.diagnosis.known.stated import plantwatch
from tests.peers.reader import read_page, rows_of

DOCS = Path(__file__).parents[2] / "docs"
URL = "opc.tcp://127.0.0.1:4840"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Four units, of which the last lacks a tag. Two are fitted."""
    folder = tmp_path_factory.mktemp("site")
    runpy.run_path(DOCS / "example_site.py")["main"](folder, 4, 2400)
    export = folder / "export.csv"
    export.write_text(export.read_text().replace("P04.TT07 [degC]", "spare"))
    said = plantwatch("propose", export, "--index", folder / "index.csv", "--url", URL, "--out", folder / "site")
    assert "4 units share the template" in said
    text = (config := folder / "site/plantwatch.yaml").read_text()
    (template,) = yaml.safe_load(text)["templates"].values()
    cooler = next(name for name, each in template["sections"].items() if "<unit>.TT06" in each["outputs"])
    names = [cooler.replace("<unit>", unit) for unit in ("P01", "P02")]
    plantwatch("fit", export, "--config", config, *(each for name in names for each in ("--section", name)))
    assert config.read_text() == text
    return folder, names


@pytest.fixture
def site(fitted, tmp_path):
    return shutil.copytree(fitted[0], tmp_path / "copy"), *fitted[1]


def test_the_proposal_has_one_layout_and_every_tag_with_its_keys(site):
    config = load_config(site[0] / "site/plantwatch.yaml")
    used = {tag for each in config.sections.values() for tag in each.columns}
    assert len({tag for tag in used if tag.startswith("P0")}) == 99
    meter, total, analyser = (config.tags[f"P03.{name}"] for name in ("FT01", "FQ01", "AT01"))
    assert (meter.description, meter.asset, meter.share, meter.priority) == ("Pump flow, P03", "100305", 0.02, "high")
    assert (total.kind, analyser.updates_s) == ("counter", 120)
    assert "&lt;unit&gt;.TT02 and &lt;unit&gt;.TT03 read alike" in (site[0] / "site/proposal.html").read_text()


def test_a_second_fit_does_only_what_has_changed_and_one_failure_stops_no_other(site):
    folder, first, second = site
    config = folder / "site/plantwatch.yaml"
    fit = "fit", folder / "export.csv", "--config", config, "--section", first, "--section", second
    assert "2 up to date" in plantwatch(*fit)
    text = config.read_text()
    own = f"{first}: {{exclude: 2025-03-01T00:30..}}, {second}: {{train: 2020-01-01..2020-02-01}}"
    (folder / "site/own.yaml").write_text(f"sections: {{{own}}}")
    config.write_text(f"{text}include: own.yaml\n")
    said = plantwatch(*fit, status=2)
    assert ("1 fitted, 1 failed" in said, "2020-02-01 holds no sample" in said) == (True, True)
    made = "`fit` of plantwatch .*, on export.csv, from 2025-03-01T00:00:00Z to 2025-03-01T00:29:59Z .1,800 rows"
    assert re.search(made, plantwatch("check", config, "--section", first))


def test_a_damaged_model_and_a_missing_column_each_put_one_section_out(site):
    folder, first, second = site
    config, later = folder / "site/plantwatch.yaml", folder / "later.csv"

    def states():
        said = plantwatch("replay", config, later, "--section", first, "--section", second, "--out", folder / "out")
        rows = list(csv.DictReader((folder / "out/later.csv").read_text().splitlines()))
        return [row["state"] for row in rows[-2:]], said

    text = later.read_text()
    later.write_text(text.replace("P01.TT06", "P01.TT6"))
    assert states()[0] == ["no-data", "ok"]
    assert "Did you mean 'P01.TT6'" in states()[1]
    later.write_text(text)
    (folder / f"site/{second}.model.json").write_text("{")
    assert states()[0] == ["ok", "no-data"]
    assert f"{second}.model.json:1: not valid JSON" in plantwatch("check", config, status=2)


async def test_matched_tags_give_one_live_flag_while_the_sections_without_models_are_out(site):
    folder, _, second = site
    config, (names, *rows) = (
        folder / "site/plantwatch.yaml",
        csv.reader((folder / "later.csv").read_text().splitlines()),
    )
    plc, clock = SimulatedPlc("opcua", 0, "site", names[1:], {}), SteppedClock(1e9)
    async with plc.serving():
        config.write_text(config.read_text().replace(URL, plc.server.endpoint()["url"]))
        found = await asyncio.to_thread(plantwatch, "browse", "--match", config)
        (folder / "site/addresses.yaml").write_text(re.sub("Of .* with no address.*", "", found))
        written = re.search("<<'END'\n(.*?)END", (DOCS / "how-to/commission.md").read_text(), re.S)[1]
        config.write_text(config.read_text() + written)
        with contextlib.closing(Agent(load_config(config), clock)) as agent:
            running = asyncio.create_task(agent.run())
            for sample, row in enumerate(rows[:130]):
                await plc.publish(np.array(row[1:], float) + 3 * (sample > 110) * (np.array(names[1:]) == "P02.TT06"))
                await clock.advance_to(clock.now() + 1)
                await agent.settled()
            listing = await asyncio.to_thread(plantwatch, "browse", config, "--limit", 1000)
            metrics, page = Exposition(agent.feed).text().decode(), Status(agent.feed, None, None).overview("", "", 1)
            screens = await read_page(agent)
            running.cancel()
            await asyncio.wait([running])
    values = dict(re.findall(r'^  "?([\w.]+)"?: .* = (\w+), writable', listing, re.M))
    assert [name for name, value in values.items() if value == "true"] == ["P02.TT06.Fault"]
    assert [values[f"{tag}.Health"] for tag in ("P01.TT06", "P02.TT06", "P03.TT06")] == ["0", "3", "2"]
    out = second.replace("P02", "P03")
    assert f'plantwatch_section_out{{section="{out}",reason="model"}} 1' in metrics
    assert "no such file" in next(each["trouble"] for each in page["sections"] if each["name"] == out)
    assert sum(place.startswith("#tag=P0") for place in screens) == 99
    assert "P02.TT03" in [row["title"] for row in rows_of(screens["#tag=P02.TT02"], "witnesses")]
    raised = next(row for row in read_journal(folder / "site/state") if row["event"] == "raise")
    assert f"Model {raised['model']}:" in plantwatch("check", config, "--section", second)
