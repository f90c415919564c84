"""Reading users' text files, and writing files whole or not at all."""

import codecs
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from agent.errors import InputError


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
    """UTF-8, UTF-16 with a byte-order mark, or else Windows-1252. Every line ends in a bare newline."""
    data = read_bytes(path, limit_mb)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", "cp1252"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not a text file. Save it as UTF-8 text.")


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
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
