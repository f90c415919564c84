"""The keys under `server`: the agent's own OPC UA server."""

from typing import Literal, Self

from pydantic import Field, model_validator

from agent.config.keys import Level, Listen
from drivers.hosts import is_loopback
from drivers.interface import LOOPBACK, ConfigPath
from drivers.opcua.settings import DEFAULT_PKI


class UserKeys(Level):
    password_file: ConfigPath | None = None
    """A file that holds the user's password."""
    password_env: str | None = Field(default=None, pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")
    """Or the name of an environment variable that does."""

    @model_validator(mode="before")
    @classmethod
    def _one_source(cls, keys: object) -> object:
        if not isinstance(keys, dict) or "password" in keys:
            raise ValueError("a password does not belong in a config: use `password_file` or `password_env`")
        if len([value for value in keys.values() if value]) != 1:
            raise ValueError("give one of `password_file` and `password_env`")
        return keys


class ServerKeys(Level):
    listen: Listen = Field(default_factory=lambda: (LOOPBACK, 4840))
    """Host and port. Default `127.0.0.1:4840`."""
    security: Literal["none", "encrypt"] | None = None
    """Required beyond loopback. `encrypt` admits only clients whose certificate is in `pki/clients/`."""
    pki: ConfigPath = Field(default=DEFAULT_PKI, validate_default=True)
    """The folder that `plantwatch certificate` fills."""
    users: dict[str, UserKeys] = {}
    """Who may acknowledge alarms, by name. Beyond loopback they need `encrypt`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(name.strip() and name.isprintable() for name in self.users):
            raise ValueError("each entry under `users` needs a printable name")
        if is_loopback(self.listen[0]) or self.security == "encrypt":
            return self
        if self.users:
            raise ValueError("beyond loopback, `users` need `security: encrypt`, or passwords would travel in clear")
        if self.security is None:
            raise ValueError(
                "`listen` reaches beyond loopback: add `security: encrypt`, "
                "or add `security: none` to let anyone on the network read the tags"
            )
        return self
