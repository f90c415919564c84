"""Real HTTP, SMTP and MQTT servers, and `notify --test`."""

import base64
import json
import shutil
from pathlib import Path

import pytest
import requests
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.notify_keys import DestinationKeys, is_webhook
from agent.runtime.notify import through_apprise
from agent.runtime.notify.delivery import DeliveryError, deliver
from agent.wording import messages
from tests.peers.recipients import MOSQUITTO, broker, free_port, mail_server

SECRET = "p@ss/w:rd 9?&ü"
SLACK = "https://hooks.slack.com/services/T0000/B0000/XXXX"
TEAMS = "https://prod-1.westeurope.logic.azure.com:443/workflows/ab12/triggers/manual/paths/invoke?sig=ZZZZ"


@pytest.fixture
def raised(open_desk, hook):
    open_desk().play(B=25)
    return hook.taken.pop() | {"description": "Druck <b>vor</b> Kühler & <!channel>"}


@pytest.fixture
def notify(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)
    shutil.copy(Path(__file__).parents[3] / "compatibility/v3/two-tank.model.json", tmp_path / "m.json")

    def run(*destinations):
        listed = "".join(f"  to{number}: {{{keys}}}\n" for number, keys in enumerate(destinations))
        (tmp_path / "c.yaml").write_text(f"version: 1\nsections:\n  s: {{model: m.json}}\nnotify:\n{listed}")
        return CliRunner().invoke(cli, ["notify", str(tmp_path / "c.yaml"), "--test"], catch_exceptions=False)

    return run


def test_a_mail_is_enough_for_a_work_order_and_keeps_text_as_text(raised, monkeypatch):
    monkeypatch.setenv("SECRET", "p@ss/w:rd 9?&")
    with mail_server("ann", "p@ss/w:rd 9?&") as (port, mails):
        url = f"mailto://ann@127.0.0.1:{port}?from=plantwatch@example.com&to=shop@example.com&mode=insecure"
        deliver(DestinationKeys(url=url, password_env="SECRET"), raised)
    (mail,) = mails
    assert (mail["To"], mail["Subject"]) == (
        "shop@example.com",
        f"plantwatch [{raised['alarm']}] B: raised, medium priority",
    )
    assert [part.get_content_type() for part in mail.walk()] == ["text/plain"]
    for fact in (
        "B (Druck <b>vor</b> Kühler & <!channel>, asset 40-1187)",
        "+25 bar, 3.1 times its tolerance of 8 bar",
        "Since: 2024-01-01T00:00:10Z",
        "How sure: definite",
        *(raised[key] for key in ("action", "link", "id")),
    ):
        assert fact in mail.get_content()


def test_mqtt_gets_the_json_of_the_webhook(raised, require, tmp_path):
    require(MOSQUITTO, "mosquitto is not installed: run .ci/peers")
    with broker(tmp_path) as (port, heard):
        deliver(DestinationKeys(url=f"mqtt://127.0.0.1:{port}/plant/alarms"), raised)
        assert heard.get(timeout=20) == ("plant/alarms", raised)


@pytest.mark.parametrize(("url", "shown"), [(SLACK, "&lt;!channel&gt;"), (TEAMS, "AdaptiveCard")])
def test_slack_and_teams_get_their_own_formats(raised, hook, monkeypatch, url, shown):
    """Their hosts are fixed, so the request is turned to the local server."""
    real = requests.Session.request
    monkeypatch.setattr(
        requests.Session, "request", lambda self, method, url, **keys: real(self, method, hook.url, **keys)
    )
    through_apprise.send(url, messages.title(raised), messages.text(raised), "raised")
    sent = json.dumps(hook.taken).replace("\\", "")  # Markdown is escaped
    assert (is_webhook(url), shown in sent, "40-1187" in sent, raised["id"] in sent) == (False, True, True, True)


@pytest.mark.parametrize("user", ["", "ann@"])
def test_a_webhook_gets_a_token_or_a_password_from_a_file(raised, hook, tmp_path, user):
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbft0ken\r\n")
    keys = {"url": hook.url.replace("//", f"//{user}"), "password_file": "token"}
    deliver(DestinationKeys.model_validate(keys, context={"folder": tmp_path}), raised)
    expected = f"Basic {base64.b64encode(b'ann:t0ken').decode()}" if user else "Bearer t0ken"
    assert (hook.headers["Authorization"], hook.taken) == (expected, [raised])


def test_a_redirect_is_no_delivery(raised, hook):
    hook.status = 302
    with pytest.raises(DeliveryError, match="address that it redirects to"):
        deliver(DestinationKeys(url=hook.url), raised)


def test_each_destination_is_tried_and_no_failure_shows_a_secret(notify, hook, require, tmp_path, monkeypatch):
    require(MOSQUITTO, "mosquitto is not installed: run .ci/peers")
    monkeypatch.setenv("HOOK", f"http://127.0.0.1:{free_port()}/hidden-path?token=hidden-token")
    monkeypatch.setenv("JUNK", "hidden words")
    with mail_server("ann", "another") as (mail, _), broker(tmp_path, open_to_all=False) as (mqtt, _):
        result = notify(
            f'url: "{hook.url}"',
            "url_env: HOOK",
            "url_env: JUNK",
            "url_env: UNSET_hidden",
            f'url: "mailto://ann@127.0.0.1:{mail}?from=a@example.com&to=b@example.com", password_env: SECRET',
            f'url: "mqtt://127.0.0.1:{mqtt}/plant?rto=1"',
            'url: "pigeon://loft"',
        )
    marks = [line.split()[0] for line in result.stdout.splitlines()]
    assert (result.exit_code, marks) == (1, ["ok", *["BAD"] * 6]), result.output
    assert ("hidden" in result.output, "p@ss" in result.output, "p%40ss" in result.output) == (False, False, False)
    assert {"id", "alarm", "time", "section", "suspects"} < hook.taken[0].keys()
    assert hook.taken[0]["event"] == "test"


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ('url: "mailtos://ann:hidden@example.com"', "`url_file` or `url_env`"),
        ('url: "https://example.com/hook?api_key=hidden"', "`url_file` or `url_env`"),
        (f'url: "{SLACK}hidden"', "`url_file` or `url_env`"),
        ('url: "https://example.com", password: hidden', "`password_file` or `password_env`"),
        ('url: "example.com/hidden"', "this is no URL"),
        ('url: "http://[hidden"', "this is no URL"),
        ("sections: [s]", "give one of `url`"),
        ('url: "https://example.com", sections: [ss]', "Did you mean 's'"),
        ('url: "https://example.com", least_priority: urgent', "'low', 'medium' or 'high'"),
        ('url: "https://example.com", digest: 25:00', "time of day"),
    ],
)
def test_refusals_name_the_line_and_no_secret(notify, keys, cure):
    result = notify(keys)
    assert (result.exit_code, "c.yaml:5: notify.to0" in result.output, cure in result.output) == (2, True, True)
    assert "hidden" not in result.output
