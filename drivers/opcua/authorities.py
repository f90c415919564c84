"""What the PKI folder says of who issued a certificate, and of whether they have revoked it."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.x509.oid import SignatureAlgorithmOID

from drivers.opcua.bundles import parse_bundle
from drivers.opcua.certificates import has_readable_names, read_small_file, subject_of, why_not_current

AUTHORITIES_FOLDER, LISTS_FOLDER = "authorities", "crl"
MAX_BUNDLE_BYTES = 10_000_000
LONGEST_CHAIN = 8

Chain = Sequence[x509.Certificate]
"""A certificate, then the one whose key signed it, and so on."""


class Store:
    """Issuers and revocation lists count in whichever folder they lie, but only the listed `authorities` vouch."""

    def __init__(self, pki: Path, trusted_folders: Iterable[Path]) -> None:
        self.authorities_folder, self.lists_folder = pki / AUTHORITIES_FOLDER, pki / LISTS_FOLDER
        self._lists: list[x509.CertificateRevocationList] = []
        self._unread: list[str] = []
        folders = (self.authorities_folder, self.lists_folder, *trusted_folders)
        self.held = {folder: self._read(folder) for folder in folders}
        self.authorities = self.held[self.authorities_folder]

    def chain(self, certificate: x509.Certificate, offered: Sequence[x509.Certificate]) -> Chain:
        """As far as it can be followed, by way of the folders and of the issuers that the peer `offered`."""
        known = [*(each for held in self.held.values() for each in held), *offered[:LONGEST_CHAIN]]
        # Current certificates first: a renewed authority's expired certificate may still be in the folder.
        known = sorted(filter(has_readable_names, known), key=lambda each: bool(why_not_current(each)))
        chain = [certificate]
        while len(chain) < LONGEST_CHAIN and not signed_by(chain[-1], chain[-1]):
            issuer = next((each for each in known if each not in chain and signed_by(chain[-1], each)), None)
            if issuer is None:
                break
            chain.append(issuer)
        return chain

    def knows(self, name: x509.Name) -> bool:
        return any(has_readable_names(each) and each.subject == name for each in self.authorities)

    def lists_for(self, chain: Chain) -> list[x509.CertificateRevocationList]:
        """The lists that speak for the chain's first certificate. Without its issuer's key, they go by name alone."""
        named = [each for each in self._lists if each.issuer == chain[0].issuer]
        issuer = next((each for each in chain[:2] if signed_by(chain[0], each)), None)
        return [each for each in named if issuer is None or signed_by(each, issuer)]

    def why_revoked(self, chain: Chain) -> str | None:
        for place, certificate in enumerate(chain):
            for each in self.lists_for(chain[place:]):
                if each.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None:
                    return f"the certificate {subject_of(certificate)} was revoked by {each.issuer.rfc4514_string()!r}"
        return None

    def doubts(self, chain: Chain) -> Iterator[str]:
        """Why a revocation may have been missed. An old list still counts: refusing it would stop the watch."""
        yield from self._unread
        # A root's lists are those of the link below it.
        for lists in {each.issuer: self.lists_for(chain[place:]) for place, each in enumerate(chain)}.values():
            due = [each.next_update_utc for each in lists if each.next_update_utc]
            if lists and len(due) == len(lists) and max(due) < datetime.now(UTC):
                yield (
                    f"the revocation list of {lists[0].issuer.rfc4514_string()!r} is out of date since "
                    f"{max(due):%Y-%m-%d}. Copy a new one to {self.lists_folder}"
                )

    def _read(self, folder: Path) -> list[x509.Certificate]:
        certificates = []
        for path in sorted(filter(Path.is_file, folder.glob("*"))):
            try:
                bundle = parse_bundle(read_small_file(path, MAX_BUNDLE_BYTES))
            except ValueError as error:
                self._unread.append(f"{error}, so it was passed over")
                continue
            lists = list(filter(has_readable_names, bundle.lists))
            if bundle.damaged or (folder == self.lists_folder and not lists):
                self._unread.append(f"{path} holds what is no certificate or revocation list. Copy it afresh")
            certificates += bundle.certificates
            self._lists += lists
        return certificates


def signed_by(signed: x509.Certificate | x509.CertificateRevocationList, issuer: x509.Certificate) -> bool:
    try:
        key = issuer.public_key()
        if signed.issuer != issuer.subject:
            return False
        # The library will not verify SHA-1, which old PLCs use. Their flaw must be named, and a revocation heard.
        if signed.signature_algorithm_oid == SignatureAlgorithmOID.RSA_WITH_SHA1 and isinstance(key, rsa.RSAPublicKey):
            text = signed.tbs_certificate_bytes if isinstance(signed, x509.Certificate) else signed.tbs_certlist_bytes
            key.verify(signed.signature, text, padding.PKCS1v15(), hashes.SHA1())
        elif isinstance(signed, x509.Certificate):
            signed.verify_directly_issued_by(issuer)
        else:
            return signed.is_signature_valid(key)  # type: ignore[arg-type]
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True
