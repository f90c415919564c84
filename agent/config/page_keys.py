"""The keys under `metrics`: where the status page is served, and who may act from it."""

import contextlib
import ipaddress
import re
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from agent.config.keys import Level, Listen, OneOrMore
from agent.config.passwords import is_hash
from drivers.hosts import is_loopback
from drivers.interface import ConfigPath

Role = Literal["operator", "technician"]
MOST_LETTERS = 64  # in a name for the journal
_CURE = "Run `plantwatch password`, and give what it prints as `password_hash`"


def _page_address(text: str) -> str:
    with contextlib.suppress(ValueError):
        parts = urlsplit(text)
        plain = text.isprintable() and not re.search(r"[\s@?#]", text)
        if parts.scheme in ("http", "https") and parts.hostname and plain:
            return text.rstrip("/")
    raise ValueError("write an address such as https://plantwatch.example.com, with no user, `?` or `#`")


def _network(text: str) -> str:
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_network(text, strict=False))
    raise ValueError("write the proxy's IP address or network, such as 10.0.0.5 or 10.42.0.0/16")


class PageUserKeys(Level):
    password_hash: str = Field(repr=False)
    """What `plantwatch password` prints."""
    roles: OneOrMore[Role] = ["operator", "technician"]
    """An `operator` acknowledges and shelves, and a `technician` enters findings. The default is both."""

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, keys: object) -> object:
        if not isinstance(keys, dict) or {"password", "password_file", "password_env"} & keys.keys():
            raise ValueError(f"a user of the page has only a hash of the password. {_CURE}")
        return keys

    @field_validator("password_hash")
    @classmethod
    def _whole(cls, text: str) -> str:
        if not is_hash(text):
            raise ValueError(f"this is no hash, or a part of it is missing. {_CURE}")
        return text


class TlsKeys(Level):
    certificate: ConfigPath
    """A PEM file: the page's certificate, then those of any intermediate authorities. A reload reads it again."""
    key: ConfigPath
    """A PEM file with its private key, not encrypted."""


class MetricsKeys(Level):
    listen: Listen | None = None
    """Host and port, such as `127.0.0.1:19107`. Reading needs no log-in."""
    public_url: Annotated[str, AfterValidator(_page_address)] | None = None
    """The page's address as people reach it, for links in notifications and alerts, and as the name under which it
    takes input. `{shard}` stands for the shard's number. The default is `listen`, unless that is every interface."""
    users: dict[str, PageUserKeys] = {}
    """Who may act from the page, by the name that the journal shows. Without any it is read-only. Beyond loopback they
    need `tls` or `trusted_proxy`."""
    tls: TlsKeys | None = None
    """Serve HTTPS. Only `/healthz` and `/readyz` then answer in the clear."""
    trusted_proxy: OneOrMore[Annotated[str, AfterValidator(_network)]] = []
    """The IP addresses or networks of a proxy that serves `public_url` over HTTPS. Input without TLS is then taken from
    those alone, and the last entry of their `X-Forwarded-For` is believed."""

    @field_validator("users")
    @classmethod
    def _distinct(cls, users: dict[str, PageUserKeys]) -> dict[str, PageUserKeys]:
        if not all(0 < len(name) <= MOST_LETTERS and name.isprintable() and name == name.strip() for name in users):
            raise ValueError(f"each user needs a name of 1 to {MOST_LETTERS} printable characters")
        if len({name.casefold() for name in users}) < len(users):
            raise ValueError("two names differ only in case, which a log-in ignores. Rename one")
        if len({each.password_hash for each in users.values()}) < len(users):
            raise ValueError("two users have one `password_hash`, so the journal could not say who acted")
        return users

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.trusted_proxy and not (self.public_url or "").startswith("https://"):
            raise ValueError("`trusted_proxy` needs `public_url`: the proxy's own address, which starts with https://")
        self.check_reach(self.listen)
        return self

    def check_reach(self, listen: tuple[str, int] | None) -> None:
        """Raises ValueError if, with the page served there, a password might cross a network in the clear."""
        public = urlsplit(self.public_url or "")
        hosts = filter(None, (listen and listen[0], public.hostname))
        if not self.users or all(map(is_loopback, hosts)):
            return
        if not (self.tls or self.trusted_proxy):
            raise ValueError(
                "beyond loopback, `users` need `tls` or `trusted_proxy`, or passwords would travel in clear"
            )
        if public.scheme == "http":
            raise ValueError("with `users`, `public_url` must start with https://")
