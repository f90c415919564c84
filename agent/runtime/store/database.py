"""What the journal's and the history's SQLite files have in common."""

import contextlib
import sqlite3
import zlib
from collections.abc import Iterator
from pathlib import Path

from agent.errors import InputError


def connect(path: Path, newest: int, script: str, patience_s: float = 5.0) -> sqlite3.Connection:
    """For writing. Runs `script`, unless the file's version is beyond `newest`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    database = sqlite3.connect(path, patience_s, check_same_thread=False)
    try:
        version_of(database, path, newest)
        database.executescript(script)
    except BaseException:
        database.close()
        raise
    return database


@contextlib.contextmanager
def reading(path: Path, newest: int, what: str, cure: str, mode: str = "mode=ro") -> Iterator[sqlite3.Connection]:
    """`what` the file is, and the `cure` if there is none, go into the errors."""
    if not path.is_file():
        raise InputError(f"There is no {what} at {path}. {cure}")
    try:
        with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as database:
            version_of(database, path, newest)
            yield database
    except (sqlite3.Error, zlib.error, ValueError) as error:
        raise InputError(f"Cannot read the {what} {path}: {error}.") from error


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
