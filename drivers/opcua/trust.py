"""The trust folder. A certificate counts for one host only, so that one trusted server cannot pose as another."""

import contextlib
import shlex
from pathlib import Path
from urllib.parse import quote, urlsplit

from cryptography import x509

from drivers.opcua.certificates import der, fingerprint, host_names, read_certificate, why_not_current


def check_trusted(certificate: x509.Certificate, url: str, pki: Path) -> None:
    """Raises ValueError unless the certificate is current, and was trusted for this host or is listed and names it."""
    if reason := why_not_current(certificate):
        raise ValueError(f"the server's certificate {reason}")
    if _holds(_host_folder(url, pki), certificate):
        return
    listed = _holds(pki / "trusted", certificate)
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
