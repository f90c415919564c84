"""`simulate`, `run` and `demo` as the processes that a user starts."""

import asyncio
import contextlib
import json
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from dataclasses import replace

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from agent.config.model_file import save_model
from drivers.protocols import protocol_for

PLANTWATCH = (sys.executable, "-m", "agent.cli.main")
PATIENCE_S = 120


@contextlib.contextmanager
def started(*arguments):
    command = [*PLANTWATCH, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def finished(*arguments):
    return subprocess.run([*PLANTWATCH, *map(str, arguments)], capture_output=True, text=True, timeout=PATIENCE_S)


@pytest.fixture(scope="module")
def model_path(tmp_path_factory, exchanger_model):
    """The exchanger's model, relabelled to run a hundred times faster."""
    path = tmp_path_factory.mktemp("model") / "exchanger.model.json"
    save_model(path, replace(exchanger_model, period_s=0.1, plant=None, made_from={}))
    return path


@contextlib.contextmanager
def simulated(protocol, model_path, folder, metrics_port=0):
    """A plant with a biased thermometer, and a config made of what `simulate` printed."""
    options = ("--protocol", protocol, "--port", 0, "--speed", 100, "--fault", "TX110:step:5@0")
    with started("simulate", "exchanger", *options) as server:
        config = yaml.safe_load("".join(iter(lambda: server.stdout.readline().rstrip("\n") + "\n", "\n")))
        config |= {"version": 1, "metrics": {"listen": f"127.0.0.1:{metrics_port}"}}
        config["sections"]["exchanger"] |= {"period": "100ms", "model": str(model_path)}
        (folder / "plantwatch.yaml").write_text(yaml.safe_dump(config))
        yield config
        server.terminate()
        assert server.wait(PATIENCE_S) == 0


def scrape_until_flagged(port):
    deadline = time.monotonic() + PATIENCE_S
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while time.monotonic() < deadline:
        with direct.open(f"http://127.0.0.1:{port}/metrics") as page:
            families = text_string_to_metric_families(page.read().decode())
        values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        if values["plantwatch_fault", "exchanger", "TX110"]:
            return values
        time.sleep(0.1)
    pytest.fail("the flag never rose")


async def read(config, *points):
    endpoint = config["endpoints"]["dcs"]
    protocol = protocol_for(endpoint["url"])
    driver = protocol.client(protocol.settings(**endpoint))
    await driver.connect()
    keys = [{key: value for key, value in point.items() if key != "endpoint"} for point in points]
    readings = await driver.read(tuple(protocol.address(**each) for each in keys))
    await driver.close()
    return readings.values.tolist()


@pytest.mark.parametrize(
    ("protocol", "options", "stop"),
    [("opcua", [], signal.SIGTERM), ("modbus", [], signal.SIGINT), ("modbus", ["--dry-run"], signal.SIGTERM)],
)
def test_run_flags_serves_metrics_and_stops_cleanly(protocol, options, stop, model_path, tmp_path):
    with simulated(protocol, model_path, tmp_path) as config:
        with started("run", tmp_path / "plantwatch.yaml", "--verdicts", tmp_path / "v.csv", *options) as agent:
            metrics = scrape_until_flagged(json.loads(agent.stderr.readline())["metrics_port"])
            agent.send_signal(stop)
            lines = list(agent.stderr)
            assert agent.wait(PATIENCE_S) == 0, "".join(lines)
            log = [json.loads(line) for line in lines]
        write = config["sections"]["exchanger"]["write"]
        flag, state, heartbeat = asyncio.run(read(config, write["flags"]["TX110"], write["state"], write["heartbeat"]))

    assert metrics["plantwatch_endpoint_up", "dcs"] == 1
    assert any(line.get("flags") == ["TX110"] for line in log)
    assert log[-1]["event"] == "stopped"
    verdicts = (tmp_path / "v.csv").read_text()
    assert ",exchanger,fault,TX110" in verdicts
    assert (flag, state) == ((0, 0) if options else (1, 3))
    assert heartbeat == 0 if options else 0 < heartbeat < verdicts.count("\n")


def test_a_taken_port_is_a_clear_error(model_path, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with simulated("modbus", model_path, tmp_path, port):
            results = {"metrics.listen": finished("run", tmp_path / "plantwatch.yaml")}
        results["--port"] = finished("simulate", "exchanger", "--protocol", "modbus", "--port", port)
    for cure, result in results.items():
        assert result.returncode == 2
        assert cure in result.stderr
        assert "Traceback" not in result.stderr


@pytest.mark.parametrize("options", [("--protocol", "opcua"), ("--protocol", "modbus", "--duration", 4)])
def test_the_demo_names_and_sizes_the_hidden_bias(options):
    result = finished("demo", "--speed", 2000, *options)
    assert (result.returncode, result.stderr) == (0, "")
    size = re.search(r"Read back from the server: FX124\.Fault = 1, exchanger\.Size = (\S+)", result.stdout)
    assert float(size[1]) == pytest.approx(0.03, rel=0.25)
    assert "the verdict is definite" in result.stdout
