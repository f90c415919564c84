"""Simulated exchangers on one server, their config, and `plantwatch run` on it as a process that can be measured."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agent.config.model_file import save_model
from benchmarks.speed.given import exchanger
from benchmarks.speed.whole_plant_servers import NAMESPACE, STRETCHES

TAGS_A_SECTION = 9
PLANTWATCH = (sys.executable, "-m", "agent.cli.main")
PATIENCE_S = 180
_URLS = {"opcua": "opc.tcp://127.0.0.1:{}", "modbus": "modbus+tcp://127.0.0.1:{}"}
_ADDRESSES = {
    "opcua": {
        kind: lambda n, kind=kind: {"node": f"nsu={NAMESPACE};s={kind[0]}{n}"}
        for kind in ("reading", "flag", "heartbeat")
    },
    "modbus": {
        "reading": lambda n: {"table": "input", "address": 2 * n, "type": "float32"},
        "flag": lambda n: {"table": "coil", "address": n},
        "heartbeat": lambda n: {"table": "holding", "address": n, "type": "uint16"},
    },
}


@dataclass(frozen=True)
class Site:
    config: Path
    port: int
    server: subprocess.Popen

    def values_written(self):
        print(file=self.server.stdin, flush=True)
        return int(self.server.stdout.readline())


@contextlib.contextmanager
def site(protocol, sections, period_s, samples, *, identical=True):
    """The plant runs fast: one of its own samples passes in each `period_s`. It has `samples` to give."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        given = exchanger(STRETCHES + samples)
        np.save(folder / "record.npy", given.later)
        models = (given.unit(number, period_s, identical=identical) for number in range(sections))
        module = "benchmarks.speed.whole_plant_servers"
        command = [sys.executable, "-m", module, protocol, folder / "record.npy", str(sections)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
            port = int(server.stdout.readline())
            yield Site(_configure(folder, models, protocol, port), port, server)


def _configure(folder, models, protocol, port):
    """Each section has its own model file, and writes a flag for each tag and a heartbeat."""

    def point(kind, number):
        return {"endpoint": "plc", **_ADDRESSES[protocol][kind](number)}

    tags, sections = {}, {}
    for index, model in enumerate(models):
        name = f"x{index}"
        save_model(folder / f"{name}.json", model)
        flags = {}
        for number, tag in enumerate(model.roles.tags, index * TAGS_A_SECTION):
            tags[tag] = point("reading", number) | {"range": [-50, 150]}
            flags[tag] = point("flag", number)
        sections[name] = {"model": f"{name}.json", "write": {"flags": flags, "heartbeat": point("heartbeat", index)}}
    endpoint = {"url": _URLS[protocol].format(port)} | ({"security": "none"} if protocol == "opcua" else {})
    keys = {"version": 1, "state_dir": "state", "endpoints": {"plc": endpoint}, "tags": tags, "sections": sections}
    (folder / "plantwatch.yaml").write_text(json.dumps(keys, indent=1))
    return folder / "plantwatch.yaml"


class Running:
    """Starts the agent, and waits until it has judged a sample that it read. Linux only, as it reads /proc."""

    def __init__(self, config, *options):
        self._log = config.with_suffix(".log")
        began = time.monotonic()
        with self._log.open("w") as log:
            command = [*PLANTWATCH, "run", config, "--listen", "127.0.0.1:0", *options]
            self._process = subprocess.Popen(command, stderr=log)
        try:
            self._port = self._wait_for_log_line(lambda line: line["event"] == "started")["metrics_port"]
            self._wait_for_log_line(lambda line: line["event"].endswith(" changed") and line["state"] != "no-data")
        except BaseException:
            self.close()
            raise
        self.first_cycle_s, self.first_cycle_cpu_s = time.monotonic() - began, self.cpu_s()

    def _wait_for_log_line(self, wanted):
        deadline = time.monotonic() + PATIENCE_S
        while self._process.poll() is None and time.monotonic() < deadline:
            for text in self._log.read_text().split("\n")[:-1]:
                if text.startswith("{") and wanted(line := json.loads(text)):
                    return line
            time.sleep(0.05)
        raise SystemExit(f"The agent did not start:\n{self._log.read_text()[-2000:]}")

    def cpu_s(self):
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mb(self):
        return int(Path(f"/proc/{self._process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6

    def late_reads(self):
        return self._log.read_text().count("no answer in time")

    def scrape(self):
        with urllib.request.urlopen(f"http://127.0.0.1:{self._port}/metrics", timeout=30) as response:
            return response.read().decode()

    def close(self):
        self._process.terminate()
        self._process.wait()


def metric(scrape, name, label=""):
    lines = (line for line in scrape.splitlines() if line.startswith(f"plantwatch_{name}{{") and label in line)
    return [float(line.rpartition(" ")[2]) for line in lines]
