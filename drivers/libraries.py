"""Silence the protocol libraries' logs, and turn their exceptions into `LinkError`."""

import logging
import os
import socket

from drivers.interface import LinkError


def silence(library: str) -> None:
    """Drop a library's log records: it repeats, with tracebacks, what the caller reports once."""
    logging.getLogger(library).setLevel(logging.CRITICAL + 1)


def link_error(error: Exception, timeout: float) -> LinkError:
    """A protocol library's exception, in plain words."""
    if isinstance(error, TimeoutError):
        return LinkError(f"no answer within {timeout:g} s")
    if isinstance(error, socket.gaierror):
        return LinkError("the host name cannot be resolved")
    if isinstance(error, OSError) and error.errno:
        return LinkError(os.strerror(error.errno).lower())
    return LinkError(str(error) or type(error).__name__)
