"""Reading users' text files, and writing files whole or not at all."""

import logging
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from agent.encodings import WESTERN, narrow_encoding, telling_part, wide_encoding
from agent.errors import InputError

log = logging.getLogger(__name__)


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """The whole file. Raises InputError if it is unreadable or too large."""
    try:
        with path.open("rb") as file:
            data = bytearray()
            while chunk := file.read(1 << 20):
                data += chunk
                if len(data) > limit_mb * 1_000_000:
                    raise InputError(f"{path}: larger than the limit of {limit_mb} MB. Split it.")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{str(path)!r} is not a file name.") from error
    return bytes(data)


def read_text(path: Path, limit_mb: int) -> str:
    """UTF-8, UTF-16, or a code page. Every line ends in a bare newline."""
    data = read_bytes(path, limit_mb)
    for encoding in [wide] if (wide := wide_encoding(data)) else _narrow_encodings(data):
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := data.decode(encoding)):
                if not encoding.startswith("utf"):
                    log.warning("%s was taken to be in the code page %s. Save it as UTF-8 to be sure.", path, encoding)
                return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not a text file. Save it as UTF-8 text.")


def _narrow_encodings(data: bytes) -> Iterator[str]:
    yield "utf-8"
    yield narrow_encoding(telling_part(data))
    yield WESTERN


@contextmanager
def atomic_writer(path: Path) -> Iterator[TextIO]:
    """`path` takes the new text when the block ends, and is untouched if the block fails."""
    target = path.resolve()  # a symbolic link stays a link
    draft = target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"{path}: not a regular file. Choose another place for the output.")
        target.parent.mkdir(parents=True, exist_ok=True)
        file = draft.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from error
    try:
        with file:
            if target.exists():
                _copy_access(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def share_like_folder(path: Path) -> None:
    """Whoever may use the folder may use this too, though an administrator made it."""
    with suppress(OSError):
        _copy_access(path.parent, path)
        path.chmod(path.stat().st_mode & (0o2775 if path.is_dir() else 0o664))


def _copy_access(source: Path, target: Path) -> None:
    """So that a service can still read a file that an administrator has replaced."""
    if sys.platform != "win32":
        status = source.stat()
        with suppress(AttributeError, OSError):  # one at a time, since only root may give a file away
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    shutil.copymode(source, target)
