"""The trust folder. A certificate counts for one host only, so that one trusted server cannot pose as another."""

import contextlib
import shlex
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote, urlsplit

from cryptography import x509

from drivers.opcua.authorities import vouched_for
from drivers.opcua.certificates import der, fingerprint, host_names, read_certificate, why_not_current


def check_trusted(
    certificate: x509.Certificate,
    url: str,
    pki: Path,
    issuers: Sequence[x509.Certificate] = (),
    may_be_expired: str | None = None,
) -> None:
    """Raises ValueError unless it is current, and was trusted for this host or is vouched for and names it.

    `may_be_expired` is the fingerprint of one certificate whose dates do not count.
    """
    if (reason := why_not_current(certificate)) and fingerprint(certificate) != (may_be_expired or "").lower():
        raise ValueError(
            f"the server's certificate {reason}. Renew it, or accept this one with "
            f'`allow_expired_certificate: "{fingerprint(certificate)}"`'
        )
    listed = vouched_for(certificate, issuers, pki) or _holds(pki / "trusted", certificate)
    if _holds(_host_folder(url, pki), certificate):
        return
    if listed and urlsplit(url).hostname in host_names(certificate):
        return
    command = shlex.join(["plantwatch", "trust", url, "--pki", str(pki.absolute())])
    raise ValueError(
        f"the server's certificate {'does not name this host' if listed else 'is not trusted'}. "
        f"Its SHA-256 fingerprint is {fingerprint(certificate)}. If the server shows the same, run: {command}"
    )


def add_trusted(certificate: x509.Certificate, url: str, pki: Path) -> Path:
    """Trusts a certificate for this URL's host, and gives its file."""
    path = _host_folder(url, pki) / f"{fingerprint(certificate)}.der"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(der(certificate))
    return path


def _host_folder(url: str, pki: Path) -> Path:
    return pki / "trusted" / quote((urlsplit(url).hostname or "").strip(".") or "_", safe="")


def _holds(folder: Path, certificate: x509.Certificate) -> bool:
    for path in folder.glob("*"):
        with contextlib.suppress(ValueError):
            if read_certificate(path) == certificate:
                return True
    return False
