"""Replaces model files so that a crash leaves each one whole, and the swap can be undone."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from agent.config.model_file import MAX_MB, model_text
from agent.config.relearn_log import RelearnLog, SwappedModel, read_log, write_log
from agent.config.schema import Config
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.files import atomic_writer, read_text

UNDONE_AT_MOST = 10


def swap(config: Config, models: Mapping[Path, SectionModel]) -> tuple[SwappedModel, ...]:
    """Keeps each old file beside the new."""
    log = read_log(config.path)
    folder = config.path.parent
    texts = {path: model_text(model) for path, model in models.items()}
    swapped = []
    for path, text in texts.items():
        sections = tuple(name for name, each in config.sections.items() if each.model_path.resolve() == path.resolve())
        backup = path.with_name(f"{path.name}.before-{max(log.changes.get(name, 0) for name in sections) + 1}")
        _write(backup, read_text(path, MAX_MB))
        swapped.append(
            SwappedModel(os.path.relpath(path, folder), os.path.relpath(backup, folder), _hash(text), sections)
        )
    # Noted first, so that whatever is replaced can be undone; counted last, so that an agent finds it all in place.
    swaps = (*log.swaps, tuple(swapped))
    log = replace(log, swaps=swaps[-UNDONE_AT_MOST:])
    write_log(config.path, log)
    for path, text in texts.items():
        _write(path, text)
    _count(config.path, log, swaps[-1])
    for each in (each for old in swaps[:-UNDONE_AT_MOST] for each in old):
        (folder / each.backup).unlink(missing_ok=True)
    return swaps[-1]


def undo(config_path: Path) -> tuple[SwappedModel, ...]:
    """Needs no config that loads, since the new model may be what is wrong with it."""
    log = read_log(config_path)
    folder = config_path.parent
    if not log.swaps:
        raise InputError(f"{config_path}: there is no relearning to undo.")
    earlier = {each: read_text(folder / each.backup, MAX_MB) for each in log.swaps[-1]}
    for each, text in earlier.items():
        path = folder / each.model
        if path.exists() and _hash(read_text(path, MAX_MB)) not in (each.sha256, _hash(text)):
            raise InputError(
                f"{path} has changed since it was relearned, and undoing would lose that. "
                f"To go back all the same, copy {folder / each.backup} over it, and undo again."
            )
    for each, text in earlier.items():
        _write(folder / each.model, text)
    _count(config_path, replace(log, swaps=log.swaps[:-1]), log.swaps[-1])
    for each in earlier:
        (folder / each.backup).unlink()
    return log.swaps[-1]


def _count(config_path: Path, log: RelearnLog, swapped: tuple[SwappedModel, ...]) -> None:
    counted = {name: log.changes.get(name, 0) + 1 for each in swapped for name in each.sections}
    write_log(config_path, replace(log, changes=log.changes | counted))


def _write(path: Path, text: str) -> None:
    with atomic_writer(path) as file:
        file.write(text)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
