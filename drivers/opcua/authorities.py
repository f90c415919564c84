"""Trust by a certificate authority, with its revocation list (OPC UA Part 4, 6.1.3)."""

import contextlib
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from drivers.opcua.certificates import LONGEST_CHAIN, read_certificate, read_small_file, why_not_current

AUTHORITIES_FOLDER, LISTS_FOLDER = "authorities", "crl"
MAX_LIST_BYTES = 10_000_000


def vouched_for(certificate: x509.Certificate, offered: Sequence[x509.Certificate], pki: Path) -> bool:
    """Whether `certificate` chains to a listed authority, perhaps by way of issuers that the server `offered`.

    Raises ValueError if it does, but a link is revoked or out of date, or nothing says whether it is revoked.
    """
    authorities = []
    for path in sorted((pki / AUTHORITIES_FOLDER).glob("*")):
        with contextlib.suppress(ValueError):
            authorities.append(read_certificate(path))
    # Current certificates first: a renewed authority's expired certificate may still be in the folder.
    known = sorted([*authorities, *offered], key=lambda each: bool(why_not_current(each)))
    chain = [certificate]
    while len(chain) < LONGEST_CHAIN:
        issuer = next((each for each in known if each not in chain and _issued(each, chain)), None)
        if issuer is None or chain[-1].subject == chain[-1].issuer:
            break
        chain.append(issuer)
    while len(chain) > 1 and chain[-1] not in authorities:
        chain.pop()
    for subject, issuer in pairwise(chain):
        name = f"the authority {issuer.subject.rfc4514_string()!r}"
        if reason := why_not_current(issuer):
            raise ValueError(f"the certificate of {name} {reason}")
        if not (lists := _lists_of(issuer, pki / LISTS_FOLDER)):
            raise ValueError(
                f"{name} has no revocation list in {pki / LISTS_FOLDER}. Copy it there, even if it is empty"
            )
        if any(each.get_revoked_certificate_by_serial_number(subject.serial_number) is not None for each in lists):
            raise ValueError(f"the certificate {subject.subject.rfc4514_string()!r} was revoked by {name}")
    return len(chain) > 1


def _issued(issuer: x509.Certificate, below: Sequence[x509.Certificate]) -> bool:
    try:
        constraints = issuer.extensions.get_extension_for_class(x509.BasicConstraints).value
        with contextlib.suppress(x509.ExtensionNotFound):
            if not issuer.extensions.get_extension_for_class(x509.KeyUsage).value.key_cert_sign:
                return False
        below[-1].verify_directly_issued_by(issuer)
    except (x509.ExtensionNotFound, ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return constraints.ca and (constraints.path_length is None or constraints.path_length >= len(below) - 1)


def _lists_of(issuer: x509.Certificate, folder: Path) -> list[x509.CertificateRevocationList]:
    found = []
    for path in folder.glob("*"):
        with contextlib.suppress(ValueError, TypeError):
            content = read_small_file(path, MAX_LIST_BYTES)
            each = (x509.load_pem_x509_crl if b"-----BEGIN" in content else x509.load_der_x509_crl)(content)
            if each.issuer == issuer.subject and each.is_signature_valid(issuer.public_key()):  # type: ignore[arg-type]
                found.append(each)
    return found
