"""The unit, image and manifests pass their checkers, and the Compose services work as plain processes."""

import contextlib
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from pathlib import Path, PurePosixPath

import pytest
import yaml

from agent.runtime.outputs.writer import LONGEST_STOP_S
from agent.runtime.store.journal import CLOSE_S

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
TOOLS = Path(sys.executable).parent
PLANTWATCH = os.environ.get("PLANTWATCH_INSTALLED", str(TOOLS / "plantwatch"))


def passes(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("serial", [False, True])
def test_the_unit_is_valid_and_confined(require, tmp_path, serial):
    require(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
    text = (DEPLOY / "systemd/plantwatch.service").read_text()
    text += (DEPLOY / "systemd/serial.conf").read_text() if serial else ""
    unit = tmp_path / "plantwatch.service"
    unit.write_text(text.replace("/opt/plantwatch/current/bin/plantwatch", PLANTWATCH))
    assert passes("systemd-analyze", "verify", "--recursive-errors=no", unit) == ""
    passes("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


def test_the_unit_lets_helper_processes_lower_their_priority(require):
    """systemd.exec(5): each SystemCallFilter line adds to the allowed calls, or with ~ takes from them."""
    require(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
    listing = passes("systemd-analyze", "syscall-filter", "--no-pager")
    groups = {
        name: re.findall(r"^ +(@?[\w-]+)$", body, re.M)
        for name, body in re.findall(r"^(@\S+)\n((?: .*\n)+)", listing, re.M)
    }

    def calls(names):
        return {call for name in names for call in (calls(groups[name]) if name in groups else [name])}

    allowed = set()
    for denies, names in re.findall(
        r"^SystemCallFilter=(~?)(.*)", (DEPLOY / "systemd/plantwatch.service").read_text(), re.M
    ):
        allowed = allowed - calls(names.split()) if denies else allowed | calls(names.split())
    assert allowed & calls(["@resources", "@privileged"]) == {"setpriority"}


def test_the_image_is_lint_free():
    assert passes(TOOLS / "hadolint", DEPLOY / "container/Dockerfile") == ""


def test_the_manifests_are_valid_and_run_every_shard():
    path = DEPLOY / "kubernetes/plantwatch.yaml"
    passes(TOOLS / "kubernetes-validate", "--strict", path)
    [spec] = [each["spec"] for each in yaml.safe_load_all(path.read_text()) if each["kind"] == "StatefulSet"]
    assert f"$(SHARD)/{spec['replicas']}" in spec["template"]["spec"]["containers"][0]["args"]


def manifest(kind, name="plantwatch.yaml"):
    documents = yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text())
    return next(each["spec"] for each in documents if each["kind"] == kind)


def test_the_kubernetes_steps_bring_the_whole_pki_folder_to_the_agent(tmp_path):
    pod = manifest("StatefulSet")["template"]["spec"]
    [unpacker], [agent] = pod["initContainers"], pod["containers"]
    mounts = {each["name"]: each["mountPath"] for each in unpacker["volumeMounts"]}
    beside_config = str(PurePosixPath(agent["args"][1]).with_name("pki"))
    assert {"name": "pki", "mountPath": beside_config, "readOnly": True} in agent["volumeMounts"]
    *shell, script = unpacker["command"]
    for name, path in mounts.items():
        (tmp_path / name).mkdir()
        script = script.replace(f" {path}", f" {tmp_path / name}")
    passes(*shell, script)  # a site without certificates has no such Secret

    files = ["private_key.pem", "clients/hmi.der", "trusted/plc1/a.der"]
    for name in files:
        (path := tmp_path / "site/pki" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    steps = (DEPLOY.parent / "docs/how-to/deploy.md").read_text()
    [(pack, secret, key)] = re.findall(r"^(.*) \| kubectl create secret generic (\S+) --from-file=(.*)=", steps, re.M)
    [volume] = [each["name"] for each in pod["volumes"] if each.get("secret", {}).get("secretName") == secret]
    subprocess.run(f"{pack} >{volume}/{key}", shell=True, check=True, cwd=tmp_path)
    passes(*shell, script)
    assert [(tmp_path / "pki" / name).read_text() for name in files] == files


def test_every_port_of_a_pod_is_let_in_and_served_while_it_is_not_ready():
    passes(TOOLS / "kubernetes-validate", "--strict", DEPLOY / "kubernetes/shard-service.yaml")
    [agent] = manifest("StatefulSet")["template"]["spec"]["containers"]
    ports = {each["name"]: each["containerPort"] for each in agent["ports"]}
    admitted = {each["port"] for rule in manifest("NetworkPolicy")["ingress"] if rule["from"] for each in rule["ports"]}
    assert admitted == set(ports.values())
    for service in (manifest("Service"), manifest("Service", "shard-service.yaml")):
        served = {each["name"]: each["port"] for each in service["ports"]}
        assert service["publishNotReadyAddresses"] and {"opcua", "reverse"} <= served.keys()
        assert served.items() <= ports.items()


def test_the_installer_refuses_a_damaged_bundle(tmp_path):
    shutil.copy(DEPLOY / "offline/install.sh", tmp_path)
    (tmp_path / "SHA256SUMS").write_text(f"{'0' * 64}  install.sh\n")
    done = subprocess.run(["sh", tmp_path / "install.sh", tmp_path / "opt"], capture_output=True, text=True)
    assert done.returncode == 2 and "damaged" in done.stderr
    assert not (tmp_path / "opt").exists()


def test_the_compose_services_work_together(require, tmp_path):
    require(shutil.which("prometheus"), "prometheus is not installed")
    services = yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"]
    assert all(port.startswith("127.0.0.1:") for each in services.values() for port in each.get("ports", []))
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
        ports = [str(each.getsockname()[1]) for each in held]
    moved = dict(zip(("4840", "19107", "9090"), ports, strict=True))
    moved |= {"0.0.0.0": "127.0.0.1", "/var/lib/plantwatch": str(tmp_path), "15s": "1s"}
    moved |= {"/etc/prometheus": f"{tmp_path}/prometheus", "=/prometheus": f"={tmp_path}/series"}

    def local(text):
        return re.sub(rf"(?:{'|'.join(map(re.escape, moved))})\b", lambda found: moved[found[0]], text)

    passes(PLANTWATCH, *map(local, services["site"]["command"]))
    shutil.copytree(DEPLOY / "prometheus", tmp_path / "prometheus")
    for path in (tmp_path / "site/plantwatch.yaml", tmp_path / "prometheus/prometheus.yml"):
        path.write_text(local(path.read_text()))
    [check] = re.findall(r"HEALTHCHECK .* CMD (.*)", (DEPLOY / "container/Dockerfile").read_text())
    health = [sys.executable, *map(local, json.loads(check)[1:])]
    assert subprocess.run(health, capture_output=True).returncode == 1

    def answer(address):
        with contextlib.suppress(OSError), urllib.request.urlopen(local(f"http://127.0.0.1:{address}"), timeout=5) as r:
            return r.read().decode()
        return ""

    with contextlib.ExitStack() as stack:
        for name, program in {"plant": PLANTWATCH, "agent": PLANTWATCH, "prometheus": "prometheus"}.items():
            process = subprocess.Popen([program, *map(local, services[name]["command"])], cwd=tmp_path)
            stack.enter_context(process)
            stack.callback(process.terminate)
        deadline = time.monotonic() + 90
        while not (answer("19107/readyz") and "exchanger" in answer("9090/api/v1/query?query=plantwatch_state")):
            assert time.monotonic() < deadline, "the agent was never both ready and scraped"
            time.sleep(0.2)
        passes(*health)


def test_each_kind_of_serial_port_has_its_driver_loaded_first():
    """systemd.resource-control(5): DeviceAllow skips a group that is not in /proc/devices at the start."""
    text, modules = (DEPLOY / "systemd/serial.conf").read_text(), {"ttyUSB": "usbserial", "ttyACM": "cdc_acm"}
    for kind in set(re.findall(r"^DeviceAllow=char-(\w+)", text, re.M)) - {"ttyS"}:  # that one is built in
        for key in ("Wants", "After"):
            assert re.search(rf"^{key}=.*modprobe@{modules[kind]}\.service", text, re.M)


def test_every_service_manager_allows_for_the_longest_stop():
    for name in ("systemd/plantwatch.service", "kubernetes/plantwatch.yaml", "container/compose.yaml"):
        allowed = re.search(
            r"(?:TimeoutStopSec=|GracePeriodSeconds: |stop_grace_period: )(\d+)", (DEPLOY / name).read_text()
        )
        assert int(allowed[1]) > LONGEST_STOP_S + CLOSE_S
