"""Make and read application certificates (OPC UA Part 6, 6.2.2). Each serves a client or a server."""

import functools
import ipaddress
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from drivers.opcua.bundles import parse_bundle

CERTIFICATE_FILE = "certificate.der"
KEY_FILE = "private_key.pem"
MAX_FILE_BYTES = 65_536
# All three policies take this size, and it is the quickest for a PLC.
KEY_BITS = 2048
# A certificate's parts are parsed when they are first asked for.
UNREADABLE = (ValueError, TypeError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType)

Extension = TypeVar("Extension", bound=x509.ExtensionType)


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey = field(repr=False)


def make_identity(hosts: Sequence[str], days: int, now: datetime | None = None) -> Identity:
    """A self-signed certificate for these host names and addresses. The first goes into its application URI."""
    names = [_host_entry(host) for host in hosts]
    now = now or datetime.now(UTC)
    key = rsa.generate_private_key(65537, KEY_BITS)
    common_name = x509.NameAttribute(NameOID.COMMON_NAME, f"plantwatch@{hosts[0]}"[:64])
    subject = x509.Name([common_name, x509.NameAttribute(NameOID.ORGANIZATION_NAME, "plantwatch")])
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    uri = x509.UniformResourceIdentifier(f"urn:{hosts[0]}:plantwatch")
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))  # a PLC's clock may be in another time zone
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName([uri, *names]), False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), True)
        .add_extension(usage, True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False)
        .sign(key, hashes.SHA256())
    )
    return Identity(certificate, key)


def save_identity(identity: Identity, folder: Path) -> None:
    """Only the owner can read the key. Raises FileExistsError rather than replace either file."""
    key = identity.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    folder.mkdir(parents=True, exist_ok=True)
    created = []
    try:
        for name, content, mode in ((KEY_FILE, key, 0o600), (CERTIFICATE_FILE, der(identity.certificate), 0o644)):
            with open(folder / name, "xb", opener=functools.partial(os.open, mode=mode)) as file:
                created.append(folder / name)
                file.write(content)
    except OSError:
        for path in created:
            path.unlink()
        raise


def read_identity(certificate_path: Path, key_path: Path) -> Identity:
    certificate = read_certificate(certificate_path)
    content = read_small_file(key_path)
    try:
        key = _parse_key(content)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ValueError(f"{key_path} is not a PEM or DER private key without a passphrase") from None
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise ValueError(f"{key_path} is not the RSA key of {certificate_path}")
    return Identity(certificate, key)


def read_certificate(path: Path) -> x509.Certificate:
    """The file's first: a holder's own certificate comes before those of its issuers."""
    if not (found := parse_bundle(read_small_file(path)).certificates):
        raise ValueError(f"{path} is not a PEM or DER certificate")
    return found[0]


def read_small_file(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    try:
        if not path.is_file():
            raise ValueError(f"there is no file {path}")
        with path.open("rb") as file:
            content = file.read(most + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > most:
        raise ValueError(f"{path} is larger than {most} bytes")
    return content


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def fingerprint(certificate: x509.Certificate) -> str:
    """SHA-256, in hexadecimal."""
    return certificate.fingerprint(hashes.SHA256()).hex()


def thumbprint(certificate: x509.Certificate) -> str:
    """SHA-1, which is all that most PLC tools show."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def has_readable_names(signed: x509.Certificate | x509.CertificateRevocationList) -> bool:
    try:
        _ = signed.issuer, getattr(signed, "subject", None)
    except UNREADABLE:
        return False
    return True


def subject_of(certificate: x509.Certificate) -> str:
    """Quoted, since its holder chose it."""
    return repr(certificate.subject.rfc4514_string()) if has_readable_names(certificate) else "(malformed)"


def extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except (x509.ExtensionNotFound, *UNREADABLE):
        return None


def application_uris(certificate: x509.Certificate) -> list[str]:
    return _alternative_names(certificate, x509.UniformResourceIdentifier)


def application_uri(certificate: x509.Certificate) -> str | None:
    return next(iter(application_uris(certificate)), None)


def host_names(certificate: x509.Certificate) -> list[str]:
    return [host.lower() for host in _alternative_names(certificate, x509.DNSName, x509.IPAddress)]


def why_not_current(certificate: x509.Certificate) -> str | None:
    """None while the certificate is within its dates."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid before {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC: check both clocks"
    return None


def describe(certificate: x509.Certificate) -> list[str]:
    """Lines for a terminal. Names are quoted, since a server chooses its own."""
    return [
        f"Subject:  {subject_of(certificate)}",
        f"URI:      {application_uri(certificate)!r}",
        f"Hosts:    {', '.join(map(repr, host_names(certificate)))}",
        f"Valid:    {certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}",
        f"SHA-256:  {fingerprint(certificate)}",
        f"SHA-1:    {thumbprint(certificate)}",
    ]


@functools.lru_cache(maxsize=16)
def _parse_key(content: bytes) -> object:
    """Cached, because checking an RSA key would cost every reconnect tens of milliseconds."""
    load = serialization.load_pem_private_key if b"-----BEGIN" in content else serialization.load_der_private_key
    return load(content, None)


def _alternative_names(certificate: x509.Certificate, *kinds: type[x509.GeneralName]) -> list[str]:
    names = extension(certificate, x509.SubjectAlternativeName) or ()
    return [str(each.value) for each in names if isinstance(each, kinds)]


def _host_entry(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}", host):
            raise ValueError(f"{host!r} is not a host name or an IP address") from None
        return x509.DNSName(host)
