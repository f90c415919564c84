"""`findings.jsonl`: every finding that was ever entered. Commands add lines to it, and agents only read it.

A line is a finding as JSON. A later line with the same id is its withdrawal.
"""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from agent.config.codec import DecodeError, decode
from agent.errors import InputError
from agent.files import read_bytes, share_like_folder
from agent.host import held_alone
from agent.monitor.findings import Finding

FILE_NAME = "findings.jsonl"
VERSION = 1
MAX_MB = 200
_PATIENCE_S = 10.0


def read_findings(folders: Iterable[Path], tell: Callable[[str], None]) -> list[Finding]:
    """In the order entered. `tell` hears of each file or line that cannot be read."""
    found: dict[str, Finding] = {}
    for path in (folder / FILE_NAME for folder in folders):
        for finding in _read(path, tell) if stamp(path.parent) else ():
            if finding.id not in found or finding.withdrawn is not None:
                found[finding.id] = finding
    return sorted(found.values(), key=lambda each: (each.entered, each.time))


def add_findings(folder: Path, findings: Iterable[Finding]) -> None:
    """They are on the disk when this returns."""
    path = folder / FILE_NAME
    text = "".join(json.dumps({"version": VERSION, **vars(each)}, allow_nan=False) + "\n" for each in findings)
    try:
        if not folder.exists():
            folder.mkdir(parents=True, exist_ok=True)
            share_like_folder(folder)
        if not path.exists():
            path.touch()
            share_like_folder(path)
        with _locked(path), path.open("a+b") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            torn = file.read(1) not in (b"", b"\n")  # by a write that was cut short
            file.write(("\n" * torn + text).encode())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        cure = "Run this as a user who may write there, or give the agent's --state-dir."
        raise InputError(f"Cannot write to {path}: {error.strerror or error}. {cure}") from error


def stamp(folder: Path) -> object:
    """Changes when the file does. None if there is none."""
    try:
        status = (folder / FILE_NAME).stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        return str(error)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read(path: Path, tell: Callable[[str], None]) -> Iterator[Finding]:
    try:
        *lines, last = read_bytes(path, MAX_MB).split(b"\n")
    except InputError as error:
        tell(str(error))
        return
    for number, line in enumerate([*lines, last], 1):
        try:
            if (data := json.loads(line)).pop("version") != VERSION:
                tell(f"{path}:{number}: this finding is from a newer plantwatch, and was passed over.")
            elif math.isfinite((finding := decode(Finding, data)).time + finding.entered):
                yield finding
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError, DecodeError):
            if line.strip() and number <= len(lines):  # the last may still be being written
                tell(f"{path}:{number}: this line is damaged, and was passed over. Delete it, and enter it again.")


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    ends = time.monotonic() + _PATIENCE_S
    with contextlib.ExitStack() as stack:
        while True:
            try:
                stack.enter_context(held_alone(path))
                break
            except BlockingIOError:
                if time.monotonic() > ends:
                    raise
                time.sleep(0.02)
        yield
