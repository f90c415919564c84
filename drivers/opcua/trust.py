"""Whether a peer's certificate is trusted (OPC UA Part 4, 6.1.3).

Revocation always refuses, and so do a certificate's own dates. Its other flaws refuse it if only an authority vouches
for it, and are warnings if the user put it in a trusted folder: many a PLC can make no better one.
A certificate counts for one host only, so that one trusted server cannot pose as another.
"""

import shlex
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote, urlsplit

from cryptography import x509

from drivers.opcua.authorities import Chain, Store
from drivers.opcua.certificates import der, fingerprint, has_readable_names, host_names, why_not_current
from drivers.opcua.validation import flaws, why_incomplete

TRUSTED_FOLDER, CLIENTS_FOLDER = "trusted", "clients"


def check_trusted(
    certificate: x509.Certificate,
    url: str,
    pki: Path,
    issuers: Sequence[x509.Certificate] = (),
    may_be_expired: str | None = None,
    uri: str | None = None,
) -> list[str]:
    """The warnings about a server's certificate. Raises ValueError if it is refused.

    `may_be_expired` is the fingerprint of one certificate whose dates do not count. `uri` is what the server calls
    itself.
    """
    store = _server_store(url, pki)
    chain = _unrevoked_chain(certificate, issuers, store)
    if (reason := why_not_current(certificate)) and fingerprint(certificate) != (may_be_expired or "").lower():
        raise ValueError(
            f"the server's certificate {reason}. Renew it, or accept this one with "
            f'`allow_expired_certificate: "{fingerprint(certificate)}"`'
        )
    host = urlsplit(url).hostname
    named = host in host_names(certificate)
    listed = certificate in store.held[pki / TRUSTED_FOLDER]
    if certificate in store.held[_host_folder(url, pki)] or (listed and named):
        unnamed = [] if named else [f"the certificate does not name the host {host}"]
        return [*unnamed, *_warnings(chain, store, "server", uri)]

    # What lies above the last listed authority is the server's word alone, and vouches for nothing.
    vouching = chain[: 1 + max((place for place, each in enumerate(chain) if each in store.authorities), default=0)]
    if not listed and len(vouching) < 2:
        broken = chain and why_incomplete(chain, store)
        refusal = f"is not trusted: {broken}" if broken else "is not trusted"
    elif not named:
        refusal = "does not name this host"
    elif flaw := next(flaws(vouching, store, "server", uri), None):
        refusal = f"is not trusted: {flaw}"
    else:
        return _warnings(chain, store, "server", uri)
    command = shlex.join(["plantwatch", "trust", url, "--pki", str(pki.absolute())])
    raise ValueError(
        f"the server's certificate {refusal}. Its SHA-256 fingerprint is {fingerprint(certificate)}. "
        f"To accept it as it is, if the server shows the same, run: {command}"
    )


def check_client(certificate: x509.Certificate, pki: Path) -> list[str]:
    """The warnings about a client of our own server. Raises ValueError if it is refused."""
    folder = pki / CLIENTS_FOLDER
    store = Store(pki, [folder])
    chain = _unrevoked_chain(certificate, (), store)
    if certificate not in store.held[folder]:
        raise ValueError(f"its certificate is not in {folder}")
    if reason := why_not_current(certificate):
        raise ValueError(f"its certificate {reason}")
    return _warnings(chain, store, "client", None)


def preview_trust(offered: Sequence[x509.Certificate], url: str, pki: Path) -> list[str]:
    """What trusting the first of a server's certificates would put up with. Raises ValueError if it is revoked."""
    store = _server_store(url, pki)
    return _warnings(_unrevoked_chain(offered[0], offered[1:], store), store, "server", None)


def add_trusted(certificate: x509.Certificate, url: str, pki: Path) -> Path:
    """Trusts a certificate for this URL's host, and gives its file."""
    path = _host_folder(url, pki) / f"{fingerprint(certificate)}.der"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(der(certificate))
    return path


def _unrevoked_chain(certificate: x509.Certificate, issuers: Sequence[x509.Certificate], store: Store) -> Chain:
    """Empty if the certificate's names cannot be read."""
    chain = store.chain(certificate, issuers) if has_readable_names(certificate) else []
    if reason := store.why_revoked(chain):
        raise ValueError(f"{reason}. Have a new one issued")
    return chain


def _warnings(chain: Chain, store: Store, role: str, uri: str | None) -> list[str]:
    if not chain:
        return ["the certificate's subject or issuer is malformed"]
    return [*filter(None, [why_incomplete(chain, store)]), *flaws(chain, store, role, uri), *store.doubts(chain)]


def _server_store(url: str, pki: Path) -> Store:
    return Store(pki, [pki / TRUSTED_FOLDER, _host_folder(url, pki)])


def _host_folder(url: str, pki: Path) -> Path:
    return pki / TRUSTED_FOLDER / quote((urlsplit(url).hostname or "").strip(".") or "_", safe="")
