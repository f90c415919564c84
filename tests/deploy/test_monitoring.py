"""The shipped rules and dashboards, against promtool and a real Prometheus that scrapes the real demo."""

import contextlib
import json
import re
import runpy
import shutil
import socket
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from agent.runtime.outputs.metric_families import FAMILIES

ROOT = Path(__file__).resolve().parents[2]
PROMETHEUS, GRAFANA = ROOT / "deploy/prometheus", ROOT / "deploy/grafana"
BOARDS = {path.name: json.loads(path.read_text()) for path in sorted(GRAFANA.glob("dashboards/*.json"))}
RULES = yaml.safe_load((PROMETHEUS / "rules.yml").read_text())["groups"][0]["rules"]
GOLDEN = (Path(__file__).parent / "golden_scrape.txt").read_text().splitlines()
PATIENCE_S = 90
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@pytest.fixture
def promtool(require):
    require(shutil.which("promtool") and shutil.which("prometheus"), "Prometheus is not installed: run .ci/peers")

    def run(*arguments, text=None):
        done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True, cwd=PROMETHEUS)
        assert done.returncode == 0, done.stdout + done.stderr

    return run


def test_the_config_is_valid_and_the_rules_pass_their_cases(promtool):
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "rules.test.yml")


def test_every_rule_has_a_firing_and_a_quiet_case():
    tests = yaml.safe_load((PROMETHEUS / "rules.test.yml").read_text())["tests"]
    cases = {(case["alertname"], bool(case["exp_alerts"])) for test in tests for case in test["alert_rule_test"]}
    assert cases == {(rule["alert"], firing) for rule in RULES for firing in (True, False)}


def test_the_rules_use_pinned_metrics():
    pinned = {line.split()[0] for line in GOLDEN}
    assert {name for rule in RULES for name in re.findall(r"plantwatch_\w+", rule["expr"])} <= pinned


def test_the_pinned_metrics_are_declared_with_the_labels_that_they_are_served_with():
    declared = {f"plantwatch_{name}": sorted(labels) for labels, names in FAMILIES.items() for name in names}
    served = {name: labels for name, _, *labels in map(str.split, GOLDEN)}
    assert declared.keys() == served.keys()
    assert all(labels in ([], declared[name]) for name, labels in served.items())  # the demo leaves some empty


def test_the_committed_dashboards_are_current(tmp_path):
    runpy.run_path(str(GRAFANA / "build_dashboards.py"))["write"](tmp_path)
    built = {path.name: json.loads(path.read_text()) for path in tmp_path.iterdir()}
    assert built == BOARDS, "run deploy/grafana/build_dashboards.py"


def test_every_panel_uses_the_provisioned_source_and_fits_the_grid():
    (source,) = yaml.safe_load((GRAFANA / "provisioning/datasources/plantwatch.yml").read_text())["datasources"]
    for board in BOARDS.values():
        taken = []
        for panel in board["panels"]:
            assert panel["type"] == "row" or panel["datasource"] == {"type": source["type"], "uid": source["uid"]}
            x, y, w, h = (panel["gridPos"][key] for key in "xywh")
            assert x + w <= 24
            taken += [(column, row) for column in range(x, x + w) for row in range(y, y + h)]
        assert len(taken) == len(set(taken))


def test_the_demo_is_scraped_through_its_fault_and_every_query_has_data(promtool, tmp_path):
    server, agent = free_addresses(2)
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "250ms", "evaluation_interval": "250ms"}
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [agent]}]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

    def api(route, **parameters):
        return json.loads(fetch(f"{server}/api/v1/{route}?{urllib.parse.urlencode(parameters)}"))["data"]

    def values(query):
        return [float(series["value"][1]) for series in api("query", query=query)["result"]]

    flag = 'plantwatch_fault{section="exchanger",tag="FX124"}'
    files = ("--config.file=prometheus.yml", "--storage.tsdb.path=data")
    with started(tmp_path, "prometheus", f"--web.listen-address={server}", *files) as prometheus:
        wait_for(lambda: values("up"), prometheus)
        demo_command = (sys.executable, "-m", "agent.cli.main", "demo", "--listen", agent, "--duration", "300")
        with started(tmp_path, *demo_command) as demo:
            wait_for(lambda: values(f"sum_over_time({flag}[5m]) >= 6") and values("ALERTS{tag='FX124'}"), demo)
            scrape = fetch(f"{agent}/metrics")
            moment = time.time()
            wait_for(lambda: values(f"timestamp(up) > {moment}"), demo)
            alerts = api("query", query='ALERTS{alertstate="firing"}')["result"]

        assert [(each["metric"]["alertname"], each["metric"]["tag"]) for each in alerts] == [
            ("PlantwatchFault", "FX124")
        ]
        assert values(f"min_over_time({flag}[5m])") == [0]
        assert {rule["health"] for rule in api("rules")["groups"][0]["rules"]} == {"ok"}
        assert sorted(BOARDS) == ["fleet.json", "section.json"]
        answers = {name: dict(panel_answers(board, api, moment)) for name, board in BOARDS.items()}

    empty = [title for panels in answers.values() for (title, _), found in panels.items() if not found]
    assert empty == [
        *("Tags out of tolerance", "Days left in tolerance", "Days to the next calibration", "Not being read"),
        *("Not checked", "Offset as a share of the tolerance", "Days left in tolerance"),
    ]  # none in the demo
    assert answers["section.json"]["State", "A"] == [2]
    assert answers["section.json"]["Fault size, in the tag's unit", "A"] == [pytest.approx(0.03, rel=0.5)]
    counts = ("Agents gone", "Links down", "Sections with no data", "Not acknowledged", "Alarms standing")
    assert [answers["fleet.json"][title, "A"] for title in counts] == [[0], [0], [0], [1], [1]]
    promtool("check", "metrics", text=scrape)
    assert outline(scrape) == GOLDEN


def panel_answers(board, api, moment):
    """Each query's values at `moment`, with variables chosen as Grafana would: all values, or the first."""
    chosen = {"__rate_interval": "30s"}

    def filled(query):
        return re.sub(r"\$(\w+)", lambda name: chosen[name[1]], query)

    for variable in board["templating"]["list"]:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
        options = api(f"label/{label}/values", **{"match[]": filled(series)})
        assert options, variable["name"]
        chosen[variable["name"]] = "|".join(options) if variable.get("multi") else options[0]
    for panel in board["panels"]:
        for target in panel.get("targets", ()):
            result = api("query", query=filled(target["expr"]), time=moment)["result"]
            numbers = [float(series["value"][1]) for series in result if series["value"][1] != "NaN"]
            yield (panel["title"], target["refId"]), numbers


def outline(scrape):
    """Name, type and labels. A family without samples has no labels to show, and the process's are the library's."""
    lines = []
    for family in text_string_to_metric_families(scrape):
        name = family.name + ("_total" if family.type == "counter" else "")
        labels = sorted({label for sample in family.samples for label in sample.labels})
        if not name.startswith("plantwatch_process_"):
            lines.append(" ".join([name, family.type, *labels]))
    return sorted(lines)


def fetch(address):
    with DIRECT.open(f"http://{address}", timeout=PATIENCE_S) as page:
        return page.read().decode()


def free_addresses(count):
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


@contextlib.contextmanager
def started(folder, *command):
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, process):
    deadline = time.monotonic() + PATIENCE_S
    while True:
        with contextlib.suppress(OSError):  # not listening, or not ready, yet
            if condition():
                return
        assert process.poll() is None, f"{process.args} ended early"
        assert time.monotonic() < deadline, f"gave up waiting for {process.args}"
        time.sleep(0.1)
