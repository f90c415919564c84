"""The config keys of OPC UA endpoints and addresses."""

import re
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, PrivateAttr, field_validator, model_validator

from drivers.interface import Address, ConfigPath, Seconds, Settings, check_url
from drivers.opcua.node_id import STANDARD_NAMESPACE, parse_node_id, parse_path

DEFAULT_PORT = 4840
DEFAULT_PKI = Path("pki")
STANDARD_NODE = "namespace 0 holds the server's own nodes: start the node id with nsu= or ns="

HANDSHAKE_S = 20.0  # a small PLC needs seconds for each RSA operation

_EXAMPLE_URL = "opc.tcp://plc1:4840"


class OpcUaSettings(Settings):
    """The keys of an OPC UA endpoint."""

    standby: tuple[str, ...] = Field(default=(), max_length=4)
    """Up to four URLs of redundant servers that hold the same nodes."""
    security: Literal["none", "sign", "encrypt"]
    """`encrypt` is SignAndEncrypt. The agent never settles for less than this key says."""
    policy: Literal["Aes256_Sha256_RsaPss", "Aes128_Sha256_RsaOaep", "Basic256Sha256"] | None = None
    """Default: the first of these that the server offers."""
    pki: ConfigPath = Field(default=DEFAULT_PKI, validate_default=True)
    """The folder of certificates."""
    username: str | None = Field(default=None, min_length=1)
    """With `password_file` or `password_env`. Without a user, the log-in is anonymous."""
    password_file: ConfigPath | None = None
    """A file that holds the password."""
    password_env: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    """Or the name of an environment variable that does."""
    allow_clear_password: bool = False
    """Without `encrypt`, a password is sent only if it can be encrypted for a trusted certificate. This lifts that."""
    user_certificate: ConfigPath | None = None
    """A file, to log in with a certificate. Needs `sign` or `encrypt`."""
    user_key: ConfigPath | None = None
    """The file of its private key."""
    allow_expired_certificate: str | None = Field(default=None, pattern=r"^[0-9a-fA-F]{64}$")
    """The SHA-256 fingerprint of one trusted server certificate whose dates do not count."""
    handshake_timeout: Annotated[Seconds, Field(gt=0)] | None = None
    """For each step of logging in. Default 20 s, but the first two steps have `timeout` unless this is given."""
    max_age: Seconds | None = None
    """How old a cached value the server may give. Default: half the period. 0 makes it ask the device."""
    mode: Literal["poll", "subscribe"] = "poll"
    """`subscribe` spares a gateway that would poll its devices at each read. The agent still samples at its own
    rate."""
    reverse_connect: str | None = None
    """A host and port of the agent's machine, at which the server calls it. Endpoints may share one."""

    # Kept here because it must outlive each driver: after a reconnect, writes may come before the first read.
    _protected: set[Address] = PrivateAttr(default_factory=set)
    _expiries: dict[str, float] = PrivateAttr(default_factory=dict)  # of the servers' certificates, by URL

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        check_url(url, _EXAMPLE_URL)
        return url

    @field_validator("standby")
    @classmethod
    def _check_standby(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        for url in urls:
            check_url(url, _EXAMPLE_URL)
        return urls

    @field_validator("reverse_connect")
    @classmethod
    def _check_listen(cls, address: str | None) -> str | None:
        if address is not None:
            if not re.fullmatch(r"[^/@\s]+:[0-9]{1,5}", address):
                raise ValueError("write the host and port to listen on, such as 192.168.0.5:4843")
            check_url(f"opc.tcp://{address}", _EXAMPLE_URL)
        return address

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, keys: object) -> object:
        if isinstance(keys, dict) and "password" in keys:
            raise ValueError("a password does not belong in a config: use `password_file` or `password_env`")
        # Any other key may be a misspelling, for which the usual report is more helpful.
        if isinstance(keys, dict) and "security" not in keys and set(keys) <= set(cls.model_fields):
            raise ValueError(
                "add `security: encrypt`, or add `security: none` to accept a connection "
                "that is neither signed nor encrypted"
            )
        return keys

    @model_validator(mode="after")
    def _check_log_in(self) -> Self:
        if bool(self.password_file) + bool(self.password_env) != bool(self.username):
            raise ValueError("give `username` together with one of `password_file` and `password_env`")
        if bool(self.user_certificate) != bool(self.user_key):
            raise ValueError("give `user_certificate` together with `user_key`")
        if self.username and self.user_certificate:
            raise ValueError("log in with `username` or with `user_certificate`, not both")
        if self.security == "none" and (self.policy or self.user_certificate):
            raise ValueError("`policy` and `user_certificate` need `security: sign` or `security: encrypt`")
        return self

    def certificate_expiry(self) -> float | None:
        if self.security == "none":
            return None
        from drivers.opcua.certificates import CERTIFICATE_FILE, read_certificate

        try:
            return read_certificate(self.pki / CERTIFICATE_FILE).not_valid_after_utc.timestamp()
        except ValueError:
            return None  # connecting reports what is wrong with the file

    def urls(self) -> tuple[str, ...]:
        return self.url, *self.standby

    def server_certificate_expiry(self) -> float | None:
        return min(self._expiries.copy().values(), default=None)

    def note_server_certificate(self, url: str, expiry: float) -> None:
        self._expiries[url] = expiry

    @property
    def handshake_s(self) -> float:
        return self.handshake_timeout or max(HANDSHAKE_S, self.timeout)

    def __eq__(self, other: object) -> bool:
        """By the keys alone. What has been noted since must not make a reload reconnect."""
        return isinstance(other, OpcUaSettings) and self.__dict__ == other.__dict__

    __hash__ = Settings.__hash__

    def protect(self, addresses: Iterable[Address]) -> None:
        """From now on, no driver with these settings writes to these nodes under another spelling."""
        self._protected.update(addresses)

    def protected(self) -> set[Address]:
        return self._protected


class OpcUaAddress(Address):
    """Where a value stands on an OPC UA server."""

    node: str | None = None
    """`nsu=URI;` or `ns=INDEX;`, then `s=NAME`, `i=NUMBER`, `g=GUID` or `b=BASE64`. In a URI, write `;` as `%3B` and
    `%` as `%25`."""
    path: str | None = None
    """In place of `node`: up to 32 browse names from the Objects folder, joined by `/`. In a name, write `/` as `%2F`
    and `%` as `%25`. A path that fits two nodes is refused."""
    index: int | None = Field(default=None, ge=0, le=0x7FFFFFFF)
    """An element of a one-dimensional array or a ByteString, counted from 0."""
    scale: FiniteFloat = 1.0
    """The value is raw * `scale` + `offset`. A write applies the inverse."""
    offset: FiniteFloat = 0.0
    """See `scale`."""

    @field_validator("index", mode="before")
    @classmethod
    def _refuse_truth_value(cls, index: object) -> object:
        if isinstance(index, bool):
            raise ValueError("expected an integer")
        return index

    @field_validator("node")
    @classmethod
    def _check_node(cls, node: str | None) -> str | None:
        if node is not None:
            parse_node_id(node)
        return node

    @field_validator("path")
    @classmethod
    def _check_path(cls, path: str | None) -> str | None:
        if path is not None:
            parse_path(path)
        return path

    @model_validator(mode="after")
    def _require_one_name(self) -> Self:
        if (self.node is None) == (self.path is None):
            raise ValueError('give one of `node`, such as "nsu=urn:plant;s=TX110", and `path`, such as Plant/TX110')
        if self.scale == 0:
            raise ValueError("`scale` must not be 0")
        return self

    @property
    def scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def holds_text(self) -> bool | None:
        return False if self.scaled else None

    def footprint(self) -> frozenset[Hashable]:
        # Only the server knows which index a URI has, so one identifier in two namespaces may be one node.
        name = parse_node_id(self.node).identifier if self.node else parse_path(self.path or "")
        return frozenset([(name, self.index)])

    def why_not_writable(self) -> str | None:
        if self.node and parse_node_id(self.node).namespace in (0, STANDARD_NAMESPACE):
            return STANDARD_NODE
        return None

    def __str__(self) -> str:
        return f"{self.node or self.path}{'' if self.index is None else f'[{self.index}]'}"
