"""A real furnace record (DaISy, Philips) with an added bias, through real sockets into the agent."""

import contextlib
import csv

import numpy as np
import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.loader import load_config
from agent.records import RecordOptions
from agent.runtime.outputs.verdict_file import VerdictLog
from agent.simulation.plc import SimulatedPlc
from agent.simulation.rig import rig_for
from agent.simulation.source import record_source
from plants.faults import parse_fault

INPUTS = ("heat1", "cool", "heat2")
OUTPUTS = ("T1", "T2", "T3", "T4", "T5", "T6")
BIASED, START, END = "T3", 150, 300
# The record is standardised, so this is one standard deviation of the temperature.
FAULT = f"{BIASED}:step:1@{START}s..{END}s"
ALLOWED_DELAY = 40


def plantwatch(*arguments):
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output


def save(path, values):
    np.savetxt(path, values, delimiter=",", header=",".join(INPUTS + OUTPUTS), comments="")


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def folder(shared, tmp_path_factory):
    """A model of the first 60%, the rest as a record, and `replay`'s verdicts on that with the bias."""
    folder = tmp_path_factory.mktemp("furnace")
    values = np.loadtxt(shared / "data/daisy/glassfurnace.dat")[:, 1:]
    split = int(0.6 * len(values))
    save(folder / "normal.csv", values[:split])
    save(folder / "rest.csv", values[split:])
    roles = ("--outputs", ",".join(OUTPUTS), "--inputs", ",".join(INPUTS))
    plantwatch("fit", folder / "normal.csv", "--period", "1s", *roles, "--out", folder)
    plantwatch("simulate", folder / "rest.csv", "--period", "1s", "--fault", FAULT, "--out", folder / "biased.csv")
    plantwatch("replay", folder / "plantwatch.yaml", folder / "biased.csv", "--out", folder / "replayed")
    return folder


@pytest.mark.parametrize("protocol", ["opcua", "modbus"])
async def test_only_the_biased_thermocouple_is_flagged_and_replay_agrees(folder, protocol):
    model = load_config(folder / "plantwatch.yaml").sections["plant"].model
    source = record_source(folder / "rest.csv", RecordOptions(1.0), [parse_fault(FAULT)])
    plc = SimulatedPlc(protocol, 0, "plant", source.tags, {})
    on_server = []
    with contextlib.closing(VerdictLog(folder / f"{protocol}.csv")) as log:
        async with rig_for(plc, model, {}, [log]) as rig:
            for readings in source.samples:
                await rig.step(readings)
                flags = await rig.read_back([f"{tag}.Fault" for tag in source.tags])
                on_server.append("|".join(name.removesuffix(".Fault") for name, up in flags.items() if up))

    assert set(on_server) == {"", BIASED}
    assert set(on_server[:START]) == {""}
    assert set(on_server[START + ALLOWED_DELAY : END]) == {BIASED}
    assert set(on_server[END + ALLOWED_DELAY :]) == {""}

    live, replayed = rows(folder / f"{protocol}.csv"), rows(folder / "replayed/biased.csv")
    assert [row["flags"] for row in replayed] == on_server
    assert [row | {"time": ""} for row in live] == [row | {"time": ""} for row in replayed]
    assert np.median([float(row["magnitude"] or 0) for row in live[START:END]]) == pytest.approx(1, rel=0.25)
