"""Stores a site as this release writes it, from simulated plants: `python -m tests.compatibility.store FOLDER`.

A released folder is never made again. When a format changes, store a new folder beside the old ones.
"""

import asyncio
import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from agent.cli.main import cli
from agent.config.notify_keys import DestinationKeys
from agent.monitor.commands import Acknowledge, ApplyFinding, Unshelve
from agent.monitor.findings import Finding, Outcome
from agent.runtime.store import inbox
from agent.runtime.store.findings_file import add_findings
from agent.runtime.store.history.parts import Part
from agent.runtime.store.history.store import HistoryStore
from benchmarks.accuracy.single_loops import COLUMNS
from tests.compatibility.restart import EPOCH, STOP, flow_loop, notifier_of, play_loop, play_trio, running

CONFIG = """\
version: 1
metrics: {listen: "127.0.0.1:19107"}
state_dir: state
notify:
  workshop: {url_env: WORKSHOP_URL, least_priority: low}
endpoints:
  dcs: {url: "opc.tcp://127.0.0.1:4840", security: none}
  skid: {url: "modbus+tcp://127.0.0.1:5020", unit: 1, timeout: 500ms}
tags:
  TX110: {endpoint: dcs, node: "nsu=urn:plant;s=TX110", unit: degC, range: [0, 100], asset: 10-4471}
  TX177: {endpoint: dcs, path: Plant/TX177}
  TX174: {endpoint: dcs, node: "ns=2;i=1001", index: 4}
  TX172: {endpoint: skid, reference: 30001, type: int16, scale: 0.1, sentinels: [-32768]}
  FX101: {endpoint: skid, table: holding, address: 100, type: float32, order: CDAB}
  FX124: {endpoint: dcs, node: "nsu=urn:plant;s=FX124"}
  TX173: {endpoint: dcs, node: "nsu=urn:plant;s=TX173"}
  TX175: {endpoint: dcs, node: "nsu=urn:plant;s=TX175"}
  TX176: {endpoint: dcs, node: "nsu=urn:plant;s=TX176"}
sections:
  exchanger:
    period: 10s
    model: exchanger.model.json
    on_delay: 20s
    off_delay: 50s
    shelve_for: 2h
    write:
      fault: {endpoint: dcs, node: "nsu=urn:plant;s=exchanger.Fault"}
      flags:
        TX110: {endpoint: skid, table: coil, address: 0}
    commands:
      acknowledge: {endpoint: skid, table: coil, address: 20}
  tanks:
    model: two-tank.model.json
    method: ekf
"""
PLANNED = {
    "plantwatch.yaml": "version: 1\nstate_dir: state\ninclude: trio.yaml\nunits:\n  TT-7: {template: trio}\n",
    "trio.yaml": """\
templates:
  trio:
    tags:
      <unit>A: {tolerance: 0.5}
      <unit>B: {tolerance: 1%}
      <unit>C: {tolerance: 0.5% span, range: [0, 100]}
    sections:
      <unit>: {period: 10s, relations: [<unit>A = <unit>B = <unit>C]}
""",
}
LOOP = """\
version: 1
loops:
  FIC: {pv: PV, sp: SP, op: OP, mode: MODE, manual: [MAN, 1], valve: V, travel: [0, 100]}
sections:
  line: {period: 10s, outputs: [PV2], inputs: [LOAD], loops: [FIC]}
"""
ROLES = "--outputs TX110,TX177,TX174,TX172 --inputs FX101,FX124,TX173,TX175,TX176 --controlled FX101,FX124"
CALIBRATED = Finding("0123456789ab", EPOCH, EPOCH + 10 * STOP, "", "TX177", Outcome.CORRECTED, 0.2, 0.05, "ann", "WO 7")


def plantwatch(*arguments):
    cli([str(each) for each in arguments], standalone_mode=False)


async def raise_and_acknowledge(site):
    with running(site, 0) as run:
        await run.play(STOP)
        await run.submit(Acknowledge("exchanger", "opcua:ann"))
        add_findings(site / "state", [CALIBRATED])
        await run.submit(ApplyFinding("exchanger", CALIBRATED.by, CALIBRATED))
        notifier = notifier_of(run, DestinationKeys(url_env="UNSET"))
        notifier.look()
        notifier.close()


def keep_history(site):
    """Three samples of two tags, what was expected of them, and the state: the numbers from 1."""
    table = np.arange(1, 16, dtype=np.float32).reshape(3, 5)
    with contextlib.closing(HistoryStore(site / "state", 10**6)) as history:
        history.add(lambda: [Part("exchanger", 10.0, ("TX110", "TX177"), EPOCH + 10.0 * np.arange(3), table)])


def store(site):
    site.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        normal = Path(scratch, "normal.csv")
        plantwatch("simulate", "exchanger", "--moves", "--duration", "12h", "--out", normal)
        plantwatch("fit", normal, *ROLES.split(), "--section", "exchanger", "--out", scratch)
        plantwatch("init", "two-tank", "--out", scratch, "--force")
        for model in Path(scratch).glob("*.model.json"):
            shutil.copy(model, site)
    (site / "plantwatch.yaml").write_text(CONFIG, encoding="utf-8")
    asyncio.run(raise_and_acknowledge(site))
    inbox.leave(site / "state", [Unshelve("exchanger", "ann", "TX110")])
    keep_history(site)
    (site / "planned").mkdir()
    for name, text in PLANNED.items():
        (site / "planned" / name).write_text(text, encoding="utf-8")
    asyncio.run(play_trio(site, 0, [3] * STOP))
    store_loop(site)


def store_loop(site):
    (site / "loop").mkdir()
    (config := site / "loop/plantwatch.yaml").write_text(LOOP, encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(
            normal := Path(scratch, "normal.csv"), flow_loop(12), "%.4f", ",", header=",".join(COLUMNS), comments=""
        )
        plantwatch("fit", normal, "--period", "10s", "--config", config)
    asyncio.run(play_loop(site, 0, 2 * STOP))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
