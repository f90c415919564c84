"""Every certificate and revocation list in a PEM or DER file, or in what a peer sent."""

import base64
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from cryptography import x509

# A block that was cut short ends where the next begins.
_PEM_BLOCK = re.compile(rb"-----BEGIN (?:X509 )?(?:CERTIFICATE|CRL)-----([^-]*)")
_SEQUENCE = 0x30
_LONG_FORM = 0x80  # the rest of this byte counts the bytes of the length


@dataclass
class Bundle:
    certificates: list[x509.Certificate] = field(default_factory=list)
    lists: list[x509.CertificateRevocationList] = field(default_factory=list)
    damaged: bool = False  # one of its blocks is neither


def parse_bundle(content: bytes) -> Bundle:
    """A damaged block does not hide the others. Keys, and text between blocks, are passed over."""
    bundle = Bundle()
    is_pem = b"-----BEGIN" in content and not content.startswith(b"\x30\x82")
    for block in _PEM_BLOCK.findall(content) if is_pem else _der_blocks(content):
        try:
            _add(bundle, base64.b64decode(block) if is_pem else block)
        except (ValueError, x509.InvalidVersion):
            bundle.damaged = True
    return bundle


def _add(bundle: Bundle, block: bytes) -> None:
    try:
        bundle.certificates.append(x509.load_der_x509_certificate(block))
    except ValueError:
        bundle.lists.append(x509.load_der_x509_crl(block))


def _der_blocks(content: bytes) -> Iterator[bytes]:
    start = 0
    while start + 1 < len(content) and content[start] == _SEQUENCE and content[start + 1] > _LONG_FORM:
        body = start + 2 + content[start + 1] - _LONG_FORM
        end = body + int.from_bytes(content[start + 2 : body])
        yield content[start:end]
        start = end
