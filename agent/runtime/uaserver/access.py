"""Who may connect, and what a session may do: read and subscribe, and with a log-in, acknowledge."""

import hashlib
import hmac
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.user_managers import UserManager
from asyncua.ua.status_codes import StatusCodes

from agent.monitor.events import Notice
from agent.runtime.uaserver.messages import Setup
from drivers.opcua.bundles import parse_bundle
from drivers.opcua.trust import CLIENTS_FOLDER, check_client

MAX_CONNECTIONS = 50
NOTICE_EVERY_S = 10.0


class Users(UserManager):
    """Nobody is an administrator. An anonymous user has no name."""

    def __init__(self, setup: Setup, tell: Callable[[Notice], None]) -> None:
        self._setup = setup
        self._tell = tell
        self._told: dict[str, float] = {}
        self._warned: set[tuple[str, str]] = set()

    def get_user(self, iserver: Any, username: Any = None, password: Any = None, certificate: Any = None) -> Any:
        if self._setup.pki and not self._admits(certificate, self._setup.pki):
            return None
        if username is None and password is None:
            return User(UserRole.User)
        expected = self._setup.passwords.get(username)
        if expected and hmac.compare_digest(expected.encode(), (password or "").encode()):
            return User(UserRole.User, username)
        # An unknown name is left out, in case it is a password in the wrong box.
        self._refused("OPC UA log-in refused", user=username if expected else "unknown")
        return None

    def _admits(self, offered: bytes | None, pki: Path) -> bool:
        """Reads the folders each time, so a new client or a revocation needs no restart."""
        sha256 = hashlib.sha256(offered).hexdigest() if offered else "no certificate"
        try:
            # asyncua opens a plain channel even where it offers none. Such a channel has no certificate.
            if not (chain := parse_bundle(offered or b"").certificates):
                raise ValueError("its channel is not secured")
            warnings = check_client(chain[0], pki)
        except ValueError as error:
            cure = f"copy its current certificate to {pki / CLIENTS_FOLDER}"
            self._refused("OPC UA client not trusted", sha256=sha256, reason=str(error), cure=cure)
            return False
        for reason in warnings:
            if (sha256, reason) not in self._warned:
                self._warned.add((sha256, reason))
                self._tell(
                    Notice("warning", "OPC UA client accepted with a flaw", {"sha256": sha256, "reason": reason})
                )
        return True

    def _refused(self, event: str, **fields: str) -> None:
        if event not in self._told or time.monotonic() - self._told[event] >= NOTICE_EVERY_S:
            self._told[event] = time.monotonic()
            self._tell(Notice("warning", event, fields))


class GuardedServer(InternalServer):
    def __init__(self, users: Users) -> None:
        super().__init__(user_manager=users)
        self.allow_remote_admin = False
        self.max_connections = MAX_CONNECTIONS

    def create_session(self, name: str, user: User | None = None, external: bool = False) -> InternalSession:
        session = InternalSession(self, self.aspace, self.subscription_service, name, User(), external=False)
        # asyncua counts its tokens up from 1000, and whoever knows a token can resume that session.
        session.auth_token = ua.NodeId(ua.ByteString(secrets.token_bytes(32)))
        session.external = True
        self.register_external_session(session)
        return session

    def register_server(self, *_: Any, **__: Any) -> None:
        raise ServiceError(StatusCodes.BadServiceUnsupported)
