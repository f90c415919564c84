"""Who may act from the page, from where, and how often.

A session is a token that the page's script sends in a header. A browser never adds it by itself, as it would a cookie.
"""

import asyncio
import contextlib
import functools
import ipaddress
import secrets
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import urlsplit

import structlog

from agent.config import passwords
from agent.config.page_keys import Role
from agent.config.schema import Config
from agent.runtime.web.messages import RefusalError, Request
from agent.runtime.worker import Worker
from agent.wording import acting as words
from drivers.hosts import is_loopback

SESSION_HEADER = "x-plantwatch-session"
ORIGIN_HEADER = "x-plantwatch-origin"  # with a GET, for which a browser names none
SESSION_S = 12 * 3600.0  # a long shift
MOST_SESSIONS = 20  # of one user
LOG_INS_AN_ADDRESS, LOG_INS, ACTIONS_A_USER = 10, 60, 60  # a minute
_WINDOW_S = 60.0

log = structlog.get_logger()


class User(NamedTuple):
    name: str
    roles: tuple[Role, ...]


class _Session(NamedTuple):
    name: str
    password_hash: str
    ends: float


class _Allowance:
    """So many uses in any minute, for each key."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._used: deque[tuple[float, str]] = deque()

    def check(self, now: float, key: str = "") -> None:
        while self._used and now - self._used[0][0] >= _WINDOW_S:
            self._used.popleft()
        if sum(each == key for _, each in self._used) >= self._most:
            raise RefusalError(HTTPStatus.TOO_MANY_REQUESTS, words.TOO_OFTEN)

    def take(self, now: float, key: str = "") -> None:
        self.check(now, key)
        self._used.append((now, key))


class Access:
    """It follows the config that is in force, so a reload adds and removes users at once."""

    def __init__(self, config: Callable[[], Config], now: Callable[[], float]) -> None:
        self._config, self._now = config, now
        self._sessions: dict[str, _Session] = {}  # by token, oldest first
        self._hashing = Worker("log-in")
        self._by_address, self._by_all = _Allowance(LOG_INS_AN_ADDRESS), _Allowance(LOG_INS)
        self._by_user = _Allowance(ACTIONS_A_USER)

    def why_read_only(self, request: Request) -> str:
        """Empty if a person who reaches the page in this way may log in."""
        config = self._config()
        keys, local = config.page, _address(request.local)
        if not keys.users:
            return words.NO_USERS
        if not (request.secure or (self._is_proxied(request) if keys.trusted_proxy else is_loopback(local))):
            return words.NOT_PROXIED if keys.trusted_proxy else words.NOT_PRIVATE
        host, listen = _origin(f"http://{request.headers.get('host', '')}")[1], config.metrics_listen
        own = local, _origin(config.public_url)[1], listen and listen[0]
        if not (host and (host in own or is_loopback(host))):
            return words.WRONG_HOST
        # A proxy may put loopback in `Host`. Were the form offered, a password would be sent before it is refused.
        origin = request.headers.get(ORIGIN_HEADER)
        return "" if origin is None or self._is_the_page(request, origin) else words.WRONG_ORIGIN

    def admit(self, request: Request) -> None:
        """Refuses input that the page itself has not sent."""
        if reason := self.why_read_only(request):
            raise RefusalError(HTTPStatus.FORBIDDEN, reason)
        if not self._is_the_page(request, request.headers.get("origin", "")):
            raise RefusalError(HTTPStatus.FORBIDDEN, words.WRONG_ORIGIN)
        if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise RefusalError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, words.NOT_JSON)

    async def log_in(self, request: Request, typed_name: str, password: str) -> str:
        """Gives the new session's token."""
        now, address, users = self._now(), self._client(request), self._config().page.users
        self._by_address.check(now, address)  # first, so that one address cannot use up everybody's turns
        self._by_all.take(now)
        self._by_address.take(now, address)
        name = next((each for each in users if each.casefold() == typed_name.strip().casefold()), "")
        stored = users[name].password_hash if name else passwords.NOBODY
        check = functools.partial(passwords.matches, password, stored)
        if not (await asyncio.wrap_future(self._hashing.submit(check)) and name):
            # An unknown name is left out, in case it is a password in the wrong box.
            log.warning("page log-in refused", user=name or "unknown", address=address)
            raise RefusalError(HTTPStatus.FORBIDDEN, words.WRONG_PASSWORD)
        own = [token for token, each in self._sessions.items() if each.name == name]
        for token in own[: 1 - MOST_SESSIONS]:
            del self._sessions[token]
        self._sessions[token := secrets.token_urlsafe(32)] = _Session(name, stored, now + SESSION_S)
        log.info("page log-in", user=name, address=address)
        return token

    def log_out(self, request: Request) -> None:
        self._sessions.pop(request.headers.get(SESSION_HEADER, ""), None)

    def user(self, request: Request) -> User | None:
        """Any thread may ask."""
        session = self._sessions.get(request.headers.get(SESSION_HEADER, ""))
        keys = self._config().page.users.get(session.name) if session else None
        if session and keys and keys.password_hash == session.password_hash and self._now() < session.ends:
            return User(session.name, tuple(keys.roles))
        return None

    def actor(self, request: Request, role: Role) -> str:
        """The name of the user who asks for an action, which this counts."""
        if (user := self.user(request)) is None:
            raise RefusalError(HTTPStatus.UNAUTHORIZED, words.LOG_IN_FIRST)
        self._by_user.take(self._now(), user.name)
        if role not in user.roles:
            raise RefusalError(HTTPStatus.FORBIDDEN, words.LACKS_ROLE.format(user=user.name, role=role))
        return user.name

    def _is_the_page(self, request: Request, origin: str) -> bool:
        direct = _origin(f"{'https' if request.secure else 'http'}://{request.headers['host']}")
        private, given = request.secure or is_loopback(direct[1]), _origin(origin)
        return bool(given[1]) and given in (_origin(self._config().public_url), *[direct] * private)

    def _is_proxied(self, request: Request) -> bool:
        with contextlib.suppress(ValueError):
            peer = ipaddress.ip_address(_address(request.peer))
            return any(peer in ipaddress.ip_network(each) for each in self._config().page.trusted_proxy)
        return False

    def _client(self, request: Request) -> str:
        forwarded = request.headers.get("x-forwarded-for", "").rpartition(",")[2].strip()
        return (self._is_proxied(request) and _address(forwarded)) or _address(request.peer)


def _address(text: str) -> str:
    """Empty if it is none. A socket for both families gives an IPv4 address in the form of an IPv6 one."""
    with contextlib.suppress(ValueError):
        address = ipaddress.ip_address(text.partition("%")[0])
        return str(getattr(address, "ipv4_mapped", None) or address)
    return ""


def _origin(url: str) -> tuple[str, str, int]:
    """Its scheme, host and port. The host is empty if it cannot be read."""
    with contextlib.suppress(ValueError):
        if "@" not in (parts := urlsplit(url)).netloc:
            return parts.scheme, parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    return "", "", 0
