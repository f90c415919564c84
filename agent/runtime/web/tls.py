"""The page's certificate."""

import ssl

import structlog
from cryptography import x509

from agent.config.page_keys import TlsKeys
from agent.errors import InputError
from agent.files import read_bytes
from agent.runtime.feed import Feed

log = structlog.get_logger()


class Tls:
    """Each reload reads the files again. If they are then unusable, the certificate from before stays."""

    def __init__(self, keys: TlsKeys, feed: Feed) -> None:
        self._keys, self._feed = keys, feed
        self._load()
        feed.reload_observers.append(self._renew)

    def context(self) -> ssl.SSLContext:
        return self._context

    def _load(self) -> None:
        self._context, expiry = load_certificate(self._keys)
        self._feed.certificate_expiry["(page)"] = expiry

    def _renew(self) -> None:
        try:
            self._load()
        except InputError as error:
            log.error("certificate not renewed", reason=str(error))


def load_certificate(keys: TlsKeys) -> tuple[ssl.SSLContext, float]:
    """It also gives the time of its expiry."""
    text, context = read_bytes(keys.certificate, 1), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    read_bytes(keys.key, 1)  # for an error that names the file
    try:
        expiry = x509.load_pem_x509_certificate(text).not_valid_after_utc.timestamp()
        context.load_cert_chain(keys.certificate, keys.key, password="")  # without one, OpenSSL would ask a terminal
    except (OSError, ValueError) as error:
        raise InputError(
            f"{keys.certificate} and {keys.key} are not a certificate and its key. "
            "Under `metrics.tls`, give both as PEM files, with the key not encrypted."
        ) from error
    return context, expiry
