"""Read a password from a file or the environment. No error message contains the password."""

import os
from pathlib import Path

from drivers.opcua.certificates import read_small_file


def read_password(path: Path | None, variable: str | None) -> str:
    """From a file, or else from the environment. Raises ValueError."""
    if path is None:
        if password := os.environ.get(variable or ""):
            return password
        # The name is left out, in case it is the password itself under the wrong key.
        raise ValueError("the environment variable that `password_env` names is empty or not set")
    try:
        password = read_small_file(path).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text") from None
    if not password:
        raise ValueError(f"{path} is empty")
    return password
