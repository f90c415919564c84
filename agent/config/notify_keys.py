"""The keys under `notify`: one destination of messages."""

import re
from typing import Annotated, Self
from urllib.parse import parse_qsl, urlsplit

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from agent.config.keys import Duration
from agent.config.priority import Priority
from drivers.interface import ConfigPath

_CHAT_SCHEMES = ("slack", "msteams", "workflow", "workflows")
_CHAT_HOSTS = ("hooks.slack.com", "hooks.slack-gov.com", ".webhook.office.com", ".azure.com", ".powerplatform.com")
_SECRET_PARAMETER = re.compile("pass|pwd|token|secret|key|sig|auth|^code$", re.IGNORECASE)
_FILE_PARAMETERS = ("keyfile", "pgpkey")

_Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]


def is_webhook(url: str) -> bool:
    """Whether it takes our own JSON. Slack and Teams give out addresses that need theirs. Raises ValueError."""
    try:
        parts = urlsplit(url)
        web = parts.scheme in ("http", "https")
        whole = "://" in url and parts.scheme and url.isprintable() and not (web and " " in url)
        if whole and (not web or (parts.hostname and parts.port != 0)):
            host = parts.hostname or ""
            chat = host.endswith(_CHAT_HOSTS) and re.match("/services/|/webhookb2/|.*/workflows/", parts.path)
            return web and not chat
    except ValueError:
        pass  # its message may quote a secret
    raise ValueError("this is no URL. Write one such as https://host/path, mailtos://host?to=... or mqtt://host/topic")


def _holds_secret(url: str) -> bool:
    webhook, parts = is_webhook(url), urlsplit(url)
    named = (name for name, _ in parse_qsl(parts.query) if name not in _FILE_PARAMETERS)
    chat = parts.scheme in _CHAT_SCHEMES or (parts.scheme in ("http", "https") and not webhook)
    return bool(parts.password or chat or any(map(_SECRET_PARAMETER.search, named)))


def _time_of_day(text: object) -> tuple[int, int]:
    if not (match := re.fullmatch("([01]?[0-9]|2[0-3]):([0-5][0-9])", str(text).strip())):
        raise ValueError('write a time of day, such as "07:00"')
    return int(match[1]), int(match[2])


class DestinationKeys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    url: str | None = None
    """`http` or `https` for a webhook, or a URL of the Apprise library. It must hold no secret."""
    url_file: ConfigPath | None = None
    """Or a file that holds the URL, as for Slack and Teams, whose URLs are secrets."""
    url_env: _Variable | None = None
    """Or the name of an environment variable that does."""
    password_file: ConfigPath | None = None
    """A file that holds the password of the URL's user. For a webhook with no user, it is a bearer token."""
    password_env: _Variable | None = None
    """Or the name of an environment variable that does."""
    sections: Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)] = []
    """A list of the sections that it hears of. By default, all."""
    least_priority: Priority = Priority.LOW
    """It hears of an alarm once that has this priority, and then until it ends."""
    blind_after: Duration = 600.0
    """How long a section must be blind before it hears of that. Default `10m`."""
    digest: Annotated[tuple[int, int], BeforeValidator(_time_of_day), WithJsonSchema({"type": "string"})] | None = None
    """A time of day in the agent's zone, such as `07:00`. It then gets one digest a day, and nothing else."""

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, keys: object) -> object:
        if isinstance(keys, dict) and keys.keys() & {"password", "token"}:
            raise ValueError("a secret does not belong in a config: use `password_file` or `password_env`")
        return keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.url, self.url_file, self.url_env].count(None) != 2:
            raise ValueError("give one of `url`, `url_file` and `url_env`")
        if self.password_file and self.password_env:
            raise ValueError("give one of `password_file` and `password_env`")
        if self.url is not None and _holds_secret(self.url):
            raise ValueError(
                "this URL holds a secret, which does not belong in a config: use `url_file` or `url_env`, "
                "or move a password to `password_file` or `password_env`"
            )
        return self

    def hears_of(self, section: str) -> bool:
        return not self.sections or section in self.sections
