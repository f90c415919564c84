"""The file beside a config in which `relearn` notes its swaps: for `--undo`, and for a running agent to notice."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from agent.config.codec import DecodeError, decode, encode
from agent.errors import InputError
from agent.files import atomic_writer, read_text

VERSION = 1


@dataclass(frozen=True)
class SwappedModel:
    """Paths are relative to the config's folder."""

    model: str
    backup: str
    sha256: str  # of the new model
    sections: tuple[str, ...]


@dataclass(frozen=True)
class RelearnLog:
    """What `relearn` has done to one config's models."""

    version: int = VERSION
    changes: dict[str, int] = field(default_factory=dict)  # by section: how often its model has been swapped
    swaps: tuple[tuple[SwappedModel, ...], ...] = ()  # those that can be undone, oldest first


def log_path(config_path: Path) -> Path:
    """Beside the config, and named after it."""
    return config_path.with_name(f"{config_path.name}.relearned")


def read_log(config_path: Path) -> RelearnLog:
    """Empty if there is none."""
    if not (path := log_path(config_path)).exists():
        return RelearnLog()
    try:
        log: RelearnLog = decode(RelearnLog, json.loads(read_text(path, 10)))
    except (ValueError, DecodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}. Delete it, which loses only the list for --undo.") from error
    if log.version > VERSION:
        raise InputError(f"{path} was written by a newer plantwatch. Upgrade, or move the file away.")
    return log


def write_log(config_path: Path, log: RelearnLog) -> None:
    """Whole or not at all."""
    with atomic_writer(log_path(config_path)) as file:
        json.dump(encode(log), file, indent=1)
