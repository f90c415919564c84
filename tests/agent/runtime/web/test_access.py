"""Each way in which input is refused, over a socket."""

import ssl
from dataclasses import replace

import pytest
from cryptography import x509
from structlog.testing import capture_logs

from agent.errors import InputError
from agent.runtime.store.journal_file import read_journal
from agent.runtime.web import access
from agent.runtime.web.access import Access
from agent.runtime.web.messages import Request
from agent.runtime.web.tls import load_certificate
from agent.wording import acting as words
from tests.agent.runtime.web.conftest import PASSWORD
from tests.peers.certificates import write_certificate

ACTIONS = "log-in", "log-out", "acknowledge", "shelve", "unshelve", "finding", "withdraw"
PUBLIC = "https://plant.example"


@pytest.fixture
def site(start_site, users):
    site = start_site({"boiler": "PT1"}, users=users)
    site.cycle(1, 21)
    site.alarm = {"alarm": site.json("status")["alarms"][0]["id"]}
    return site


def test_without_users_nothing_is_taken_and_no_button_is_offered(start_site):
    site = start_site({"boiler": "PT1"})
    site.cycle(1, 21)
    assert {site.post(action, {}) for action in ACTIONS} == {(403, f"{words.NO_USERS}\n")}
    assert (site.page()["log_in"], site.panels()["alarms"]["cards"][0]["buttons"]) == (None, [])


@pytest.mark.parametrize(
    ("headers", "status", "said"),
    [
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403, words.WRONG_HOST),
        ({"Host": "127.0.0.1@rebound.example"}, 403, words.WRONG_HOST),
        ({"Origin": "http://other.example"}, 403, words.WRONG_ORIGIN),
        ({"Origin": "http://127.0.0.1:1"}, 403, words.WRONG_ORIGIN),
        ({"Origin": "null"}, 403, words.WRONG_ORIGIN),
        ({"Origin": ""}, 403, words.WRONG_ORIGIN),
        ({"Content-Type": "text/plain"}, 415, words.NOT_JSON),
    ],
)
def test_what_the_page_has_not_sent_is_refused_on_every_route(site, headers, status, said):
    session = site.log_in()
    assert {site.post(action, site.alarm, session, headers) for action in ACTIONS} == {(status, f"{said}\n")}
    assert site.post("acknowledge", site.alarm, session)[0] == 200


def test_probes_scrapers_and_readers_call_by_any_name(site):
    paths = "/healthz", "/readyz", "/metrics", "/api/v1/status", "/"
    assert {site.get(path, headers={"Host": "any.example"})[0] for path in paths} == {200}
    assert site.page(headers={"Host": "any.example"})["read_only"][1] == words.WRONG_HOST


def test_no_log_in_is_offered_through_a_proxy_that_passes_for_loopback(site):
    offered = [
        site.page(headers={"X-Plantwatch-Origin": each})["log_in"] for each in (site.url, "http://plant.example")
    ]
    assert list(map(bool, offered)) == [True, False]


@pytest.mark.parametrize("body", [b"", b"[]", b'{"alarm": 1}', b"\xff", b"[" * 8000])
def test_a_body_that_is_no_form_is_refused(site, body):
    assert site.post("acknowledge", body, site.log_in()) == (400, f"{words.NOT_A_FORM}\n")


def test_a_large_body_is_refused(site):
    assert site.post("finding", {"note": "x" * 9000}, site.log_in())[0] == 413


def test_a_wrong_name_and_a_wrong_password_get_one_answer_and_neither_is_logged(site):
    with capture_logs() as logs:
        tries = ("ann", "wrong horse"), (PASSWORD, PASSWORD), ("", "nobody's")
        assert len({site.post("log-in", {"name": name, "password": word}) for name, word in tries}) == 1
        session = site.log_in(" ANN ")
    assert [each["user"] for each in logs] == ["ann", "unknown", "unknown", "ann"]
    assert [secret for secret in ("horse", session) if secret in str(logs)] == []


def test_a_session_ends_by_log_out_by_time_and_with_its_password(site, users):
    def allowed(session):
        return site.post("unshelve", site.alarm, session)[0] != 401

    assert (allowed(""), allowed("made-up")) == (False, False)
    left, changed, removed, old = site.log_in(), site.log_in("olga"), site.log_in("tom"), site.log_in()
    assert all(map(allowed, (left, changed, removed, old)))
    site.post("log-out", {}, left)
    site.configure(users={"ann": users["ann"], "olga": users["tom"]})
    assert list(map(allowed, (left, changed, removed, old))) == [False, False, False, True]
    site.stop_cycles(then_s=access.SESSION_S)
    assert not allowed(old)


def test_each_role_does_its_own_work(site):
    finding = {"id": "0" * 12, "tag": "PT1", "outcome": "corrected"}
    tom = site.log_in("tom")
    assert site.post("acknowledge", site.alarm, tom)[0] == 403
    assert site.post("finding", finding, site.log_in("olga"))[0] == 403
    assert [row["event"] for row in read_journal(site.config.state_dir)] == ["raise"]
    (card,) = site.page(headers={"X-Plantwatch-Session": tom})["screen"]["panels"][0]["cards"]
    assert [each["action"] for each in card["buttons"]] == ["finding"]


def test_guesses_are_limited_for_each_address_and_for_all(site):
    def guesses(count, source):
        return [site.post("log-in", {"name": "ann", "password": "x"}, source=source)[0] for _ in range(count)]

    assert guesses(70, "127.0.0.2") == [403] * 10 + [429] * 60
    session = site.log_in()
    assert [guesses(10, f"127.0.0.{number}") for number in range(3, 8)][-1] == [403] * 9 + [429]
    assert site.post("acknowledge", site.alarm, session)[0] == 200
    site.cycle(times=60)
    assert guesses(1, "127.0.0.2") == [403]


def test_actions_are_limited_for_each_user(site):
    ann, olga = site.log_in(), site.log_in("olga")
    assert [site.post("unshelve", site.alarm, ann)[0] for _ in range(61)] == [409] * 60 + [429]
    assert site.post("acknowledge", site.alarm, olga)[0] == 200


def test_behind_a_proxy_only_that_is_heard_and_it_says_who_asks(start_site, users):
    site = start_site({"boiler": "PT1"}, users=users, public_url=PUBLIC, trusted_proxy="127.0.0.2")

    def status(source="127.0.0.2", **headers):
        sent = {"Host": "plant.example", "Origin": PUBLIC} | headers
        return site.post("log-in", {"name": "ann", "password": PASSWORD}, headers=sent, source=source)[0]

    assert (status(), status(Host=f"127.0.0.1:{site.port}")) == (200, 200)
    assert (status("127.0.0.1"), status(Origin="http://plant.example"), status(Host="other.example")) == (403,) * 3
    claims = [{"X-Forwarded-For": f"192.0.2.{number}, 198.51.100.1"} for number in range(11)]
    assert [status(**each) for each in claims] == [200] * 10 + [429]
    assert status(**{"X-Forwarded-For": "198.51.100.2"}) == 200


def test_a_connection_from_a_network_needs_tls_whatever_the_config_was_at_the_start(site):
    guard = Access(lambda: site.config, site.clock.now)
    request = Request({}, {"host": "192.0.2.1:19107"}, b"", "192.0.2.7", "::ffff:192.0.2.1", secure=False)
    assert (guard.why_read_only(request), guard.why_read_only(replace(request, secure=True))) == (words.NOT_PRIVATE, "")


def test_with_tls_only_the_probes_answer_in_the_clear_and_a_reload_renews_it(start_site, users, tmp_path):
    files = write_certificate(tmp_path)
    site = start_site({"boiler": "PT1"}, users=users, tls=files)
    site.cycle(1, 1)
    first = ssl.create_default_context(cafile=files["certificate"])
    assert [site.get(path)[0] for path in ("/healthz", "/readyz", "/", "/metrics")] == [200, 200, 403, 403]
    assert site.post("log-in", {"name": "ann", "password": PASSWORD})[0] == 403
    assert site.log_in(tls=first, headers={"Origin": f"https://127.0.0.1:{site.port}"})
    expiry = x509.load_pem_x509_certificate(files["certificate"].read_bytes()).not_valid_after_utc.timestamp()
    assert f'expiry_timestamp_seconds{{endpoint="(page)"}} {expiry}' in site.get("/metrics", tls=first)[1]

    files["key"].write_text("half written")
    site.agent.feed.regroup(site.agent.feed.snapshot)
    assert site.get("/", tls=first)[0] == 200
    with pytest.raises(InputError, match=r"page\.pem and .*page\.key are not a certificate and its key"):
        load_certificate(site.config.page.tls)
    write_certificate(tmp_path)
    site.agent.feed.regroup(site.agent.feed.snapshot)
    assert site.get("/", tls=ssl.create_default_context(cafile=files["certificate"]))[0] == 200
