import contextlib
import socket

import numpy as np
import pytest

from agent.runtime.web.trends import SAMPLES


@pytest.fixture
def site(start_site):
    return start_site({"boiler": "PT1", "cooler": "PT2"})


def probes(site):
    return site.get("/healthz")[0], site.get("/readyz")[0]


def test_a_lost_plc_ends_readiness_but_not_health(site):
    assert probes(site) == (200, 503)
    site.cycle(1, 1)
    assert probes(site) == (200, 200)
    site.stop_plc()
    for _ in range(10):
        site.cycle()
    assert probes(site) == (200, 503)
    assert site.get("/readyz")[1] == "no answer from plc\n"
    assert site.json("status")["counts"]["no-data"] == 2
    (tag,) = site.json("section?name=boiler")["tags"]
    assert tag["measured"] == [1] + [None] * 10
    assert (tag["health"]["stale"], tag["health"]["checked"]) == (True, 1_700_000_001)


def test_nothing_is_ok_once_cycles_stop(site):
    site.cycle(1, 1)
    site.stop_cycles(then_s=7)
    assert probes(site) == (200, 200)
    site.stop_cycles(then_s=0.1)
    assert probes(site) == (503, 503)
    status = site.json("status")
    assert (status["cycling"], status["counts"]["ok"], status["links"][0]["up"]) == (False, 0, None)
    assert site.json("section?name=boiler")["state"] == "no-data"


def test_a_fault_comes_first_with_its_evidence_and_trend(site):
    site.cycle(1, 0.1)
    site.cycle(1, 21)
    status = site.json("status")
    assert [(row["name"], row["state"]) for row in status["sections"]] == [("cooler", "fault"), ("boiler", "ok")]
    (alarm,) = status["alarms"]
    assert (alarm["subject"], alarm["size"], alarm["size_error"], alarm["unit"]) == ("PT2", 20, 0.5, "bar")
    assert [entry["subject"] for entry in status["history"]] == ["PT2"]
    assert site.json("section?name=cooler")["tags"] == [
        {
            "name": "PT2",
            "unit": "bar",
            "measured": [0.1, 21],
            "expected": [1, 1],
            "health": site.json("health")["tags"][0],
        }
    ]
    assert 'plantwatch_fault{section="cooler",tag="PT2"} 1.0' in site.get("/metrics")[1]


def test_cycles_go_on_beside_stuck_clients(site):
    with contextlib.ExitStack() as stack:
        for request in (b"", b"GET /met", b"GET /metrics HTTP/1.1\r\n\r\n") * 10:
            stack.enter_context(socket.create_connection(("127.0.0.1", site.port))).sendall(request)
            site.cycle(1, 1)
        section = site.json("section?name=boiler")
        assert (len(section["times"]), section["overruns"], probes(site)) == (30, 0, (200, 200))


@pytest.mark.parametrize(
    ("path", "code"), [("status?page=0", 400), ("status?page=x", 400), ("status?state=fine", 400), ("section", 404)]
)
def test_a_bad_query_is_refused(site, path, code):
    assert site.get(f"/api/v1/{path}")[0] == code


def test_trends_keep_the_latest_samples_in_order(site):
    for sample in range(SAMPLES + 20):
        site.cycle(1, -sample)
    section = site.json("section?name=cooler")
    assert section["tags"][0]["measured"] == [-sample for sample in range(20, SAMPLES + 20)]
    assert set(np.diff(section["times"])) == {1}
