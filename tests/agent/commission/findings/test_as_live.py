"""`replay --findings` against a monitor that took the same findings as they were entered, with a restart."""

import csv
import shutil
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from agent.monitor.findings import Finding, Outcome
from agent.monitor.site import commands_for
from agent.runtime.store.findings_file import add_findings
from agent.wording.formats import iso
from plants.exchanger.plant import Exchanger
from plants.faults import parse_fault
from tests.compatibility.restart import EPOCH, running
from tests.compatibility.test_stored_sites import plantwatch


def found(key, sample, tag, outcome):
    at = EPOCH + 10 * sample - 3.7
    return Finding(key * 12, at - 600, at, "", tag, Outcome(outcome))


async def test_the_listed_findings_replay_as_they_ran(tmp_path):
    site = shutil.copytree(Path("tests/compatibility/v4"), tmp_path / "site", ignore=shutil.ignore_patterns("state"))
    plant, faults = Exchanger(), ("TX110:step:2@1000", "TX174:step:-2@2500", "TX110:step:2@6000")
    values = np.array(list(islice(plant.simulate([*map(parse_fault, faults)], 3, False), 800)))
    names = [*plant.outputs, *plant.inputs]
    right = found("a", 200, "TX110", "sensor-right")
    entered = {
        200: right,
        330: found("b", 330, "TX174", "corrected"),
        450: found("c", 450, "TX174", "out-of-service"),
        700: replace(right, withdrawn=EPOCH + 6996.3),
    }
    live = []
    for start, end in ((0, 400), (400, 800)):
        with running(site, start) as run:
            columns = [names.index(name) for name in run.group.group.sections[0].columns]
            for sample in range(start, end):
                if finding := entered.get(sample):
                    add_findings(site / "state", [finding])
                    await run.submit(*commands_for([finding], run.monitor.groups))
                await run.step(values[sample, columns])
                shown = run.group.snapshot.shown.diagnoses.get(0, ())
                live.append((sorted(each.subject for each in shown), shown[0].size if shown else None))

    rows = [[iso(EPOCH + 10 * sample), *row] for sample, row in enumerate(values.tolist())]
    with (tmp_path / "record.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["time", *names], *rows])
    config, table = site / "plantwatch.yaml", tmp_path / "findings.csv"
    table.write_text(plantwatch("finding", config, "--list"), newline="")
    plantwatch("replay", config, file.name, "--section", "exchanger", "--findings", table, "--out", tmp_path / "out")
    replayed = list(csv.DictReader((tmp_path / "out/record.csv").read_text().splitlines()))
    assert [sorted(filter(None, row["flags"].split("|"))) for row in replayed] == [flags for flags, _ in live]
    assert [live[at][0] for at in (199, 240, 329, 331, 449, 590, 690)] == [
        *(["TX110"], [], ["TX174"], [], ["TX174"], [], ["TX110"])
    ]
    assert [round(float(replayed[at]["magnitude"])) for at in (690, 799)] == [round(live[690][1]), 4] == [2, 4]
