"""What the journal's and the history's SQLite files have in common."""

import contextlib
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from agent.errors import InputError


def connect(path: Path, newest: int, script: str, patience_s: float = 5.0) -> sqlite3.Connection:
    """For writing. Runs `script`, unless the file's version is beyond `newest`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    database = sqlite3.connect(path, timeout=patience_s, check_same_thread=False)
    try:
        version_of(database, path, newest)
        database.executescript(script)
    except BaseException:
        database.close()
        raise
    return database


@contextlib.contextmanager
def reading(path: Path, newest: int, what: str, cure: str) -> Iterator[sqlite3.Connection]:
    """`what` the file is, and the `cure` if there is none, go into the errors."""
    if not path.is_file():
        raise InputError(f"There is no {what} at {path}. {cure}")
    try:
        with contextlib.ExitStack() as stack:
            database = stack.enter_context(contextlib.closing(_read_only(path, stack)))
            version_of(database, path, newest)
            yield database
    except (OSError, sqlite3.Error, ValueError) as error:
        raise InputError(f"Cannot read the {what} {path}: {error}.") from error


def _read_only(path: Path, stack: contextlib.ExitStack) -> sqlite3.Connection:
    """SQLite wants to write an index of its log beside the file, which a backup or a failing disk may not allow."""
    uri, log = path.resolve().as_uri(), Path(f"{path}-wal")
    with contextlib.suppress(sqlite3.OperationalError), contextlib.ExitStack() as on_error:
        database = on_error.enter_context(contextlib.closing(sqlite3.connect(f"{uri}?mode=ro", uri=True)))
        database.execute("PRAGMA schema_version")
        on_error.pop_all()
        return database
    if not (log.is_file() and log.stat().st_size):
        return sqlite3.connect(f"{uri}?immutable=1", uri=True)
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="plantwatch-")))
    for each in (path, log):
        shutil.copyfile(each, folder / each.name)
    return sqlite3.connect(folder / path.name)


def identity(path: Path) -> object:
    """Changes if the file or its log is removed or replaced, after which an open connection writes to nowhere."""
    with contextlib.suppress(OSError):
        return [(status.st_dev, status.st_ino) for status in (path.stat(), Path(f"{path}-wal").stat())]
    return None


def version_of(database: sqlite3.Connection, path: Path, newest: int) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > newest:
        raise InputError(f"{path} was written by a newer plantwatch. Upgrade, or move the file away.")
    return version


def set_aside_if_corrupt(path: Path, error: Exception) -> Path | None:
    """Gives the file's new name. Only the base class of errors means that it is corrupt."""
    if type(error) is not sqlite3.DatabaseError:
        return None
    for suffix in ("-wal", "-shm", ""):
        with contextlib.suppress(OSError):
            Path(f"{path}{suffix}").replace(f"{path}.damaged{suffix}")
    return Path(f"{path}.damaged")
