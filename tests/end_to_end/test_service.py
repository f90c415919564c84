"""`run` as a service: notifications, SIGHUP, shards and the page's users."""

import contextlib
import json
import signal
import socket
import time
import urllib.request

import pytest
import yaml

from agent.config.passwords import hashed
from agent.config.shards import owner
from agent.runtime.store.findings_file import read_findings
from tests.end_to_end.test_processes import PATIENCE_S, model_path, simulated, started  # noqa: F401


def logged(process, event):
    return next(line for line in map(json.loads, process.stderr) if line["event"] == event)


def get(port, path):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE_S) as response:
        return response.read().decode()


def states(port):
    return {each["name"]: each["state"] for each in json.loads(get(port, "/api/v1/status"))["sections"]}


def test_three_shards_share_one_server_and_follow_a_reload(model_path, tmp_path):  # noqa: F811
    path, names = tmp_path / "plantwatch.yaml", [f"unit{number}" for number in range(12)]
    with simulated("modbus", model_path, tmp_path) as config, contextlib.ExitStack() as stack:
        section = {"period": "100ms", "model": str(model_path)}
        path.write_text(yaml.safe_dump(config | {"sections": {names[0]: section}}))
        shards = [
            stack.enter_context(started("run", path, "--shard", f"{index}/3", "--state-dir", tmp_path / str(index)))
            for index in range(3)
        ]
        ports = [logged(shard, "started")["metrics_port"] for shard in shards]
        for index in {0, 1, 2} - {owner(names[0], 3)}:
            assert get(ports[index], "/readyz").strip() == get(ports[index], "/healthz").strip() == "ok"
            assert "plantwatch_endpoint_up{" not in get(ports[index], "/metrics")

        path.write_text(yaml.safe_dump(config | {"sections": {name: dict(section) for name in names}}))
        for shard in shards:
            shard.send_signal(signal.SIGHUP)
            assert logged(shard, "reloaded")["changed"] == []
        assert sorted(name for port in ports for name in states(port)) == sorted(names)
        deadline = time.monotonic() + PATIENCE_S
        while {state for port in ports for state in states(port).values()} - {"ok", "fault"}:
            assert time.monotonic() < deadline
            time.sleep(0.1)


def test_systemd_hears_of_each_stage_though_the_plc_is_gone_and_the_period_long(model_path, tmp_path, monkeypatch):  # noqa: F811
    path, model = tmp_path / "plantwatch.yaml", tmp_path / "slow.model.json"
    model.write_text(json.dumps(json.loads(model_path.read_text()) | {"period_s": 600}))
    with socket.socket() as gone, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        gone.bind(("127.0.0.1", 0))
        with simulated("modbus", model_path, tmp_path) as config:
            pass  # only its config is wanted
        for endpoint in config["endpoints"].values():
            endpoint["url"] = f"{endpoint['url'].rpartition(':')[0]}:{gone.getsockname()[1]}"
        config["sections"]["exchanger"] |= {"period": "600s", "model": str(model)}
        path.write_text(yaml.safe_dump(config))
        monkeypatch.chdir(tmp_path)
        manager.bind("notify")
        manager.settimeout(PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        monkeypatch.setenv("WATCHDOG_USEC", "200000")

        def news():
            while (message := manager.recv(99)) == b"WATCHDOG=1":
                pass
            return message

        with started("run", path) as agent:
            assert news() == b"READY=1"
            assert [manager.recv(99) for _ in range(8)] == [b"WATCHDOG=1"] * 8
            path.write_text("sections: [")
            agent.send_signal(signal.SIGHUP)
            assert news().startswith(b"RELOADING=1\nMONOTONIC_USEC=")
            assert news() == b"READY=1"
            assert "plantwatch.yaml" in logged(agent, "reload refused")["reason"]
            agent.terminate()
            assert news() == b"STOPPING=1"
            assert agent.wait(PATIENCE_S) == 0


def test_a_reload_lets_a_user_in_who_enters_a_finding_but_not_beyond_loopback(model_path, tmp_path):  # noqa: F811
    path = tmp_path / "plantwatch.yaml"

    def post(action, session="", **fields):
        headers = {"Origin": url, "Content-Type": "application/json", "X-Plantwatch-Session": session}
        request = urllib.request.Request(f"{url}/page/{action}", json.dumps(fields).encode(), headers)
        with urllib.request.urlopen(request, timeout=PATIENCE_S) as response:
            return json.load(response)

    with simulated("modbus", model_path, tmp_path) as config:
        config["sections"]["exchanger"] |= {"period": "100ms", "model": str(model_path)}
        path.write_text(yaml.safe_dump(config))
        with started("run", path) as agent:
            port = logged(agent, "started")["metrics_port"]
            url = f"http://127.0.0.1:{port}"
            with pytest.raises(OSError, match="403"):
                post("log-in", name="ann", password="correct horse")
            config["metrics"]["users"] = {"ann": {"password_hash": hashed("correct horse")}}
            path.write_text(yaml.safe_dump(config))
            agent.send_signal(signal.SIGHUP)
            logged(agent, "reloaded")
            session = post("log-in", name="ann", password="correct horse")["session"]
            post("finding", session, id="0" * 12, tag="TX110", outcome="replaced")
            assert [(each.tag, each.by) for each in read_findings([tmp_path / "state"], print)] == [("TX110", "ann")]
            assert any("By ann" in get(port, "/page/screen?tag=TX110") for _ in range(2000))
        with started("run", path, "--listen", "0.0.0.0:0") as refused:
            assert "--listen: beyond loopback, `users` need `tls`" in refused.stderr.read()
            assert refused.wait(PATIENCE_S) == 2
