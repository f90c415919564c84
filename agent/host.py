"""What differs between operating systems. Each feature is probed for, and has a fallback where it is absent."""

import asyncio
import contextlib
import ctypes
import os
import signal
import sqlite3
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

_BACKGROUND_NICENESS = 10


@contextlib.contextmanager
def held_alone(path: Path) -> Iterator[None]:
    """Locks a file or folder until the block or the process ends. Raises BlockingIOError if another holds it."""
    with contextlib.ExitStack() as stack:
        try:
            import fcntl
        except ImportError:
            stack.enter_context(_lock_file(path / ".lock" if path.is_dir() else path.with_name(f".{path.name}.lock")))
        else:
            if sys.platform != "win32":  # locks the path itself, so it works on a full disk
                descriptor = os.open(path, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


@contextlib.contextmanager
def _lock_file(path: Path) -> Iterator[None]:
    """SQLite knows each system's locks. The file stays, empty: deleting it would race with the next holder."""
    with contextlib.ExitStack() as stack:
        try:
            database = sqlite3.connect(path, timeout=0, check_same_thread=False)
            stack.callback(database.close)
            database.execute("PRAGMA journal_mode = OFF")
            database.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            kind = BlockingIOError if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else OSError
            raise kind(f"{path}: {error}") from None
        yield


def on_signal(name: str, callback: Callable[[], object]) -> None:
    """Has the running loop call back on a signal, if this system has one of that name."""
    if number := getattr(signal, name, None):
        loop = asyncio.get_running_loop()
        try:
            loop.add_signal_handler(number, callback)
        except NotImplementedError:
            signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(callback))


def lower_priority(process_id: int) -> None:
    """So that a helper process never delays a cycle."""
    if sys.platform != "win32":
        with contextlib.suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, process_id, _BACKGROUND_NICENESS)


def return_free_memory() -> None:
    """glibc keeps freed memory until it is trimmed. Other C libraries have no `malloc_trim`."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
