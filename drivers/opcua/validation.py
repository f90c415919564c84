"""The steps of OPC UA Part 4, 6.1.3 that judge a chain. Each gives its flaws, and `trust` decides which refuse."""

from collections.abc import Iterator

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from drivers.opcua.authorities import Chain, Store, signed_by
from drivers.opcua.certificates import UNREADABLE, application_uris, extension, subject_of, why_not_current

# The limits of all three security policies.
FEWEST_KEY_BITS, MOST_KEY_BITS = 2048, 4096
FEWEST_HASH_BYTES = 32
_PURPOSES = {"server": ExtendedKeyUsageOID.SERVER_AUTH, "client": ExtendedKeyUsageOID.CLIENT_AUTH}


def flaws(chain: Chain, store: Store, role: str, uri: str | None) -> Iterator[str]:
    """`role` is `server` or `client`. `uri` is what the peer calls itself, where that is known."""
    yield from _structure(chain)
    yield from _security_policy(chain)
    yield from _validity_of_issuers(chain)
    yield from _uri(chain[0], uri)
    yield from _usage(chain[0], role)
    yield from _usage_of_issuers(chain)
    yield from _find_revocation_lists(chain, store)


def why_incomplete(chain: Chain, store: Store) -> str | None:
    """The steps of chain and signature. None if it ends in a certificate that signed itself."""
    last = chain[-1]
    if signed_by(last, last):
        return None
    issuer = repr(last.issuer.rfc4514_string())
    if last.issuer == last.subject or store.knows(last.issuer):
        return f"the signature on {subject_of(last)} is not that of its issuer, {issuer}"
    return f"the chain lacks {issuer}, the issuer of {subject_of(last)}, which belongs in {store.authorities_folder}"


def _structure(chain: Chain) -> Iterator[str]:
    for each in chain:
        if each.version != x509.Version.v3:
            yield f"{subject_of(each)} is not an X.509 version 3 certificate"
        try:
            unknown = [e.oid for e in each.extensions if e.critical and isinstance(e.value, x509.UnrecognizedExtension)]
        except UNREADABLE:
            yield f"{subject_of(each)} has malformed extensions"
        else:
            yield from (f"{subject_of(each)} has the unknown critical extension {oid.dotted_string}" for oid in unknown)


def _security_policy(chain: Chain) -> Iterator[str]:
    for place, each in enumerate(chain):
        try:
            key, digest = each.public_key(), each.signature_hash_algorithm
        except (ValueError, UnsupportedAlgorithm):
            yield f"{subject_of(each)} uses an unknown algorithm"
            continue
        # An authority's key never encrypts the channel, so it need only be strong enough.
        if not isinstance(key, rsa.RSAPublicKey):
            if not place:
                yield f"{subject_of(each)} has no RSA key"
        elif key.key_size < FEWEST_KEY_BITS or (not place and key.key_size > MOST_KEY_BITS):
            yield f"{subject_of(each)} has a key of {key.key_size} bits, not {FEWEST_KEY_BITS} to {MOST_KEY_BITS}"
        # Nothing rests on a root's signature of itself.
        if digest and digest.digest_size < FEWEST_HASH_BYTES and not (place and each.issuer == each.subject):
            yield f"{subject_of(each)} is signed with {digest.name.upper()}, not SHA256 or better"


def _validity_of_issuers(chain: Chain) -> Iterator[str]:
    for issuer in chain[1:]:
        if reason := why_not_current(issuer):
            yield f"the certificate of the authority {subject_of(issuer)} {reason}"


def _uri(certificate: x509.Certificate, uri: str | None) -> Iterator[str]:
    if uri is not None and uri not in (named := application_uris(certificate)):
        said = ", ".join(map(repr, named)) or "none"
        yield f"the server's application URI is {uri!r}, but its certificate names {said}"


def _usage(certificate: x509.Certificate, role: str) -> Iterator[str]:
    """An extension that is absent restricts nothing (RFC 5280, 4.2.1.3 and 4.2.1.12)."""
    name = subject_of(certificate)
    usage = extension(certificate, x509.KeyUsage)
    if usage and not (usage.digital_signature and (usage.key_encipherment or usage.data_encipherment)):
        yield f"the key usage of {name} does not allow both signing and encrypting"
    purposes = extension(certificate, x509.ExtendedKeyUsage)
    if purposes and not {_PURPOSES[role], ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE} & set(purposes):
        yield f"the extended key usage of {name} does not allow a {role}"
    # Many tools mark a self-signed certificate as an authority's.
    constraints = extension(certificate, x509.BasicConstraints)
    if constraints and constraints.ca and certificate.issuer != certificate.subject:
        yield f"{name} is for use by an authority, not by a {role}"


def _usage_of_issuers(chain: Chain) -> Iterator[str]:
    for authorities_below, issuer in enumerate(chain[1:]):
        constraints, usage = extension(issuer, x509.BasicConstraints), extension(issuer, x509.KeyUsage)
        if not constraints or not constraints.ca or (usage and not usage.key_cert_sign):
            yield f"the usage of {subject_of(issuer)} does not allow issuing certificates"
        elif constraints.path_length is not None and constraints.path_length < authorities_below:
            yield f"{subject_of(issuer)} allows only {constraints.path_length} authorities below it"


def _find_revocation_lists(chain: Chain, store: Store) -> Iterator[str]:
    for place, issuer in enumerate(chain[1:]):
        if not store.lists_for(chain[place:]):
            yield (
                f"the authority {subject_of(issuer)} has no revocation list in {store.lists_folder}. "
                "Copy it there, even if it is empty"
            )
