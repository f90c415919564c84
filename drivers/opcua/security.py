"""An asyncua client that checks the server before it reveals anything to it."""

import asyncio
import math
import shlex
import time
from collections.abc import Awaitable, Collection
from dataclasses import dataclass, replace
from typing import Any, TypeVar
from urllib.parse import urlsplit

import structlog
from asyncua import ua
from asyncua.client.client import Client
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa

from drivers.interface import LinkError
from drivers.libraries import silence
from drivers.opcua import adapter, certificates, reverse
from drivers.opcua.bundles import parse_bundle
from drivers.opcua.certificates import Identity
from drivers.opcua.passwords import read_password
from drivers.opcua.settings import DEFAULT_PORT, OpcUaSettings
from drivers.opcua.trust import check_trusted
from drivers.workarounds import PerDevice

# A PLC has few sessions, and keeps an abandoned one this long. asyncua would ask for an hour.
SESSION_TIMEOUT_S = 30.0

_CHUNK_OVERHEAD = 128  # bytes of headers, padding and signature
Result = TypeVar("Result")

_MODES = {"sign": ua.MessageSecurityMode.Sign, "encrypt": ua.MessageSecurityMode.SignAndEncrypt}
# In order of preference.
_POLICIES: dict[str, Any] = {
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
}

log = structlog.get_logger()


@dataclass
class _Known:
    """What is kept of a server from one connection to the next."""

    # Asking for the endpoints uses up a reverse call, and the next call may come after this attempt has given up.
    endpoints: list[ua.EndpointDescription] | None = None
    warnings: Collection[str] = ()


_KNOWN = PerDevice(_Known)


class CheckedClient(Client):
    """What the config or the trust folder forbids raises ValueError."""

    def __init__(self, settings: OpcUaSettings, url: str) -> None:
        silence("asyncua")
        parts = urlsplit(url)
        if parts.port is None:
            parts = parts._replace(netloc=f"{parts.netloc.rstrip(':')}:{DEFAULT_PORT}")
        super().__init__(parts.geturl(), timeout=settings.handshake_s)
        self._settings = settings
        self._url = url
        self._endpoint = ua.EndpointDescription()  # as the session describes it
        self._token_at = time.monotonic()
        self._announced_url: str | None = None
        self.request_bytes = math.inf  # the most that the server says it takes
        self.name = self.description = "plantwatch"
        self.application_uri = self.product_uri = "urn:plantwatch"
        self.session_timeout = round(1000 * max(SESSION_TIMEOUT_S, 4 * settings.timeout))

    async def log_in(self) -> None:
        settings = self._settings
        if settings.username:
            self.set_user(settings.username)
            self.set_password(await asyncio.to_thread(read_password, settings.password_file, settings.password_env))
        if settings.user_certificate and settings.user_key:
            user = await asyncio.to_thread(certificates.read_identity, settings.user_certificate, settings.user_key)
            self.user_certificate, self.user_private_key = user.certificate, user.key
        endpoints = await self._secure_channel() if settings.security != "none" else None
        self._keep_for_next_call(endpoints)
        await self.connect()
        self._keep_for_next_call(endpoints)

    def _keep_for_next_call(self, endpoints: list[ua.EndpointDescription] | None) -> None:
        if self._settings.reverse_connect:
            self._known.endpoints = endpoints

    @property
    def _known(self) -> _Known:
        return _KNOWN[self._url, self._settings.security, self._settings.reverse_connect]

    async def server_certificates(self) -> list[x509.Certificate]:
        """The certificate that the server offers, then any of its issuers, unchecked."""
        endpoints = await self.connect_and_get_server_endpoints()
        preferred = [e for policy in _POLICIES.values() for e in endpoints if e.SecurityPolicyUri == policy.URI]
        return _offered(next((e.ServerCertificate for e in preferred + endpoints if e.ServerCertificate), None))

    async def connect_socket(self) -> None:
        if self._settings.reverse_connect:
            connected, self._announced_url = await reverse.called_by(self._settings, self.server_url)
            self._keep_for_next_call(None)  # if this call fails, the server may have another certificate by now
            await adapter.adopt(self.uaclient, connected)
        else:
            await self._promptly(super().connect_socket())

    async def send_hello(self) -> None:
        limits = await self._promptly(self.uaclient.send_hello(self._announced_url or self.server_url.geturl()))
        adapter.apply_limits(self.uaclient, limits)
        in_chunks = limits.MaxChunkCount * (limits.ReceiveBufferSize - _CHUNK_OVERHEAD)
        self.request_bytes = min(limits.MaxMessageSize or math.inf, in_chunks or math.inf)

    async def _promptly(self, step: Awaitable[Result]) -> Result:
        """Steps without cryptography need no handshake allowance, so a dead link is given up early."""
        seconds = self._settings.handshake_timeout or self._settings.timeout
        try:
            async with asyncio.timeout(seconds):
                return await step
        except TimeoutError:
            raise LinkError(f"no answer within {seconds:g} s") from None

    async def create_session(self) -> ua.CreateSessionResult:
        result = await super().create_session()
        policy = self.security_policy
        endpoint = self.find_endpoint(result.ServerEndpoints, policy.Mode, policy.URI)
        # With its issuers, which asyncua drops from the certificate that it will encrypt a password for.
        self._endpoint = replace(endpoint, ServerCertificate=result.ServerCertificate)
        self.request_bytes = min(self.request_bytes, result.MaxRequestMessageSize or math.inf)
        return result

    def server_policy(self, token_type: ua.UserTokenType) -> ua.UserTokenPolicy:
        """The strongest on offer. asyncua takes the first."""
        offered = [
            replace(each, SecurityPolicyUri=each.SecurityPolicyUri or self.security_policy.URI)
            for each in self._endpoint.UserIdentityTokens or ()
            if each.TokenType == token_type
        ]
        strongest: ua.UserTokenPolicy | None = min(offered, key=_weakness, default=None)
        return strongest or super().server_policy(token_type)

    async def open_secure_channel(self, renew: bool = False) -> None:
        if renew:
            adapter.set_token_age(self.uaclient, time.monotonic() - self._token_at)
        self._token_at = time.monotonic()
        try:
            await super().open_secure_channel(renew)
        except AssertionError:
            # asyncua asserts, and loses the status, when the refusal comes as a service fault.
            cure = ": if it does not know the agent's certificate, trust it on the server"
            raise ValueError(
                f"the server refused the channel{cure if self.security_policy.host_certificate else ''}"
            ) from None

    async def activate_session(
        self, username: str | None = None, password: str | None = None, certificate: x509.Certificate | None = None
    ) -> ua.ActivateSessionResult:
        # Only now is it known how asyncua would send the password: the server has just said what it wants.
        if password and self._settings.security != "encrypt" and not self._settings.allow_clear_password:
            if self.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri not in (
                policy.URI for policy in _POLICIES.values()
            ):
                raise ValueError(
                    "the server would take the password in clear or weakly encrypted, so it was not sent. "
                    "Use `security: encrypt`, or accept the risk with `allow_clear_password: true`"
                )
            if self._settings.security == "none":
                await self._check(self._endpoint)
        return await super().activate_session(username, password, certificate)

    async def _secure_channel(self) -> list[ua.EndpointDescription]:
        """Chooses the policy for a server that is trusted, and gives the endpoints that it chose from."""
        settings = self._settings
        own = await asyncio.to_thread(_own_identity, settings)
        endpoints, self._known.endpoints = self._known.endpoints, None
        endpoints = endpoints or await self.connect_and_get_server_endpoints()
        mode = _MODES[settings.security]
        matches = [
            (policy, endpoint)
            for name, policy in _POLICIES.items()
            for endpoint in endpoints
            if settings.policy in (None, name)
            and (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (policy.URI, mode)
        ]
        if not matches:
            offered = sorted(
                {f"{e.SecurityMode.name} {str(e.SecurityPolicyUri).rpartition('#')[2]}" for e in endpoints}
            )
            raise ValueError(
                f"the server does not offer {mode.name} with {settings.policy or 'a modern policy'}: "
                f"it offers {offered[:12]}"
            )
        policy, endpoint = matches[0]
        server = await self._check(endpoint)
        self.application_uri = certificates.application_uri(own.certificate) or self.application_uri
        self.security_policy = policy(server, own.certificate, own.key, mode)
        self.uaclient.set_security(self.security_policy)
        return endpoints

    async def _check(self, endpoint: ua.EndpointDescription) -> x509.Certificate:
        settings = self._settings
        server, *issuers = _offered(endpoint.ServerCertificate)
        settings.note_server_certificate(self._url, server.not_valid_after_utc.timestamp())
        if not isinstance(server.public_key(), rsa.RSAPublicKey):
            raise ValueError("the server's certificate has no RSA key, which every policy needs. Give it one that has")
        uri = endpoint.Server.ApplicationUri or ""
        warnings = await asyncio.to_thread(
            check_trusted, server, self._url, settings.pki, issuers, settings.allow_expired_certificate, uri
        )
        for warning in warnings:
            if warning not in self._known.warnings:
                log.warning("server certificate accepted with a flaw", url=self._url, reason=warning)
        self._known.warnings = warnings
        return server


def _weakness(token: ua.UserTokenPolicy) -> int:
    """The rank of a token's policy, strongest first. Policies that asyncua does not know come last."""
    order = [policy.URI.rpartition("#")[2] for policy in _POLICIES.values()] + ["Basic256", "Basic128Rsa15", "None"]
    name = str(token.SecurityPolicyUri).rpartition("#")[2]
    return order.index(name) if name in order else len(order)


def _offered(content: bytes | None) -> list[x509.Certificate]:
    if not content:
        raise ValueError("the server has no certificate")
    bundle = parse_bundle(content)
    # Only the very first is the one that asyncua encrypts for.
    if not bundle.certificates or not content.startswith(certificates.der(bundle.certificates[0])):
        raise ValueError("the server's certificate is malformed. Give it a new one")
    return bundle.certificates


def _own_identity(settings: OpcUaSettings) -> Identity:
    path = settings.pki / certificates.CERTIFICATE_FILE
    command = shlex.join(["plantwatch", "certificate", "--pki", str(settings.pki.absolute())])
    if not path.exists():
        raise ValueError(f"the agent has no certificate of its own. Make one with: {command}")
    identity = certificates.read_identity(path, settings.pki / certificates.KEY_FILE)
    if reason := certificates.why_not_current(identity.certificate):
        raise ValueError(f"{path} {reason}. Make a new one with: {command} --replace")
    return identity
