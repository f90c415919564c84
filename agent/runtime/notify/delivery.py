"""Sends one message to one destination. No error holds a secret."""

import base64
import http.client
import json
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path
from urllib.parse import parse_qsl, quote, unquote, urlsplit

from agent.config.notify_keys import DestinationKeys, is_webhook
from agent.errors import InputError
from agent.wording import messages as words
from drivers.opcua.passwords import read_password

WEBHOOK_S, LIBRARY_S = 10.0, 60.0
_ABOUT_THE_MESSAGE = 400, 409, 413, 415, 422  # statuses that another message might not get
_HIDDEN_FROM = 6  # letters: a shorter part of a URL is no secret, and hiding it would garble the reason


class DeliveryError(Exception):
    def __init__(self, reason: str, *, refused: bool = False) -> None:
        super().__init__(reason)
        self.refused = refused  # the destination works, but will not take this message


def secrets_of(keys: DestinationKeys) -> tuple[str, str]:
    """The URL and any password. They are read for each message, so that they can be changed. Raises DeliveryError."""
    try:
        url = keys.url or _secret(keys.url_file, keys.url_env, "url_env").strip()
        is_webhook(url)
        given = keys.password_file or keys.password_env
        return url, _secret(keys.password_file, keys.password_env, "password_env") if given else ""
    except (ValueError, InputError) as error:
        raise DeliveryError(str(error)) from None


def deliver(keys: DestinationKeys, message: words.Message) -> None:
    """Raises DeliveryError."""
    url, password = secrets_of(keys)
    try:
        (_post if is_webhook(url) else _through_library)(url, password, message)
    except DeliveryError as error:
        raise DeliveryError(_without_secrets(str(error), url, password), refused=error.refused) from None


def _secret(path: Path | None, variable: str | None, key: str) -> str:
    try:
        return read_password(path, variable)
    except ValueError as error:
        raise ValueError(str(error).replace("password_env", key)) from None


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """A redirected POST arrives as a GET with no body, and would pass for delivered."""

    def redirect_request(self, *_: object) -> None:
        return None


def _post(url: str, password: str, message: words.Message) -> None:
    parts = urlsplit(url)
    headers = {"Content-Type": "application/json", "User-Agent": "plantwatch", "Idempotency-Key": message["id"]}
    if parts.username:
        pair = f"{unquote(parts.username)}:{password or unquote(parts.password or '')}"
        headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
    elif password:
        headers["Authorization"] = f"Bearer {password}"
    path, query = (quote(each, safe="%/:=&?+,;@!$'()*") for each in (parts.path, parts.query))
    plain = parts._replace(netloc=parts.netloc.rpartition("@")[2], path=path, query=query).geturl()
    try:
        request = urllib.request.Request(plain, json.dumps(message).encode(), headers)
        urllib.request.build_opener(_NoRedirects).open(request, timeout=WEBHOOK_S).close()
    except urllib.error.HTTPError as error:
        error.close()
        cure = ". Give the address that it redirects to" * (300 <= error.code < 400)
        raise DeliveryError(f"it answered HTTP {error.code}{cure}", refused=error.code in _ABOUT_THE_MESSAGE) from None
    except OSError as error:
        raise DeliveryError(f"no answer: {getattr(error, 'reason', error)}") from None
    except http.client.HTTPException:
        raise DeliveryError("it does not answer in HTTP") from None
    except ValueError:  # which quotes the header
        raise DeliveryError("the URL or the token holds a character that HTTP does not allow") from None


def _through_library(url: str, password: str, message: words.Message) -> None:
    """In a process of its own, so that the agent neither loads the library nor waits on it for good."""
    parts = urlsplit(url)
    if password:
        if not parts.username:
            raise DeliveryError("a password needs a user in the URL, as in mailtos://USER@host")
        host = parts.netloc.rpartition("@")[2]
        url = url.replace(parts.netloc, f"{parts.username}:{quote(password, safe='')}@{host}", 1)
    job = {"url": url, "title": words.title(message), "body": words.text(message), "event": message["event"]}
    if parts.scheme in ("mqtt", "mqtts"):
        job |= {"title": "", "body": json.dumps(message)}
        if "qos" not in dict(parse_qsl(parts.query)):  # at 0, a broker that refuses the message says nothing
            job["url"] = f"{url}{'&' if '?' in url else '?'}qos=1"
    command = sys.executable, "-P", "-m", "agent.runtime.notify.through_apprise"
    try:
        done = subprocess.run(command, input=json.dumps(job).encode(), capture_output=True, timeout=LIBRARY_S)
    except subprocess.TimeoutExpired:
        raise DeliveryError(f"no answer in {LIBRARY_S:g} s") from None
    except OSError as error:
        raise DeliveryError(f"no process could be started to send it: {error.strerror}") from None
    if done.returncode:
        raise DeliveryError(done.stdout.decode(errors="replace") or f"the sender ended with status {done.returncode}")


def _without_secrets(reason: str, url: str, password: str) -> str:
    parts = urlsplit(url)
    web = parts.scheme.startswith(("http", "mailto", "mqtt"))  # in other schemes, the host may be a token too
    pieces = [*parts.path.split("/"), *(value for _, value in parse_qsl(parts.query))]
    pieces += [] if web else parts.netloc.replace(":", "@").split("@")
    hidden = {password, parts.password or "", *(each for each in pieces if len(each) >= _HIDDEN_FROM)}
    forms = {form for each in hidden if each for form in (each, unquote(each), quote(each, safe=""))}
    for form in sorted(forms, key=len, reverse=True):
        reason = reason.replace(form, "***")
    return "".join(letter for letter in " ".join(reason.split()) if letter.isprintable())[:300]
