"""A second folder for a config and its models, so that the files that a person wrote stay as they are."""

import os
from pathlib import Path

from agent.config.schema import Config
from agent.errors import InputError
from agent.files import atomic_writer, read_text

_MAX_MB = 200


def places_in(folder: Path, config: Config) -> dict[Path, Path]:
    """Where each of the config's files goes, by its resolved path. Raises InputError if one cannot."""
    home, places = config.path.absolute().parent, {}
    for path in config.files:
        if (relative := Path(os.path.relpath(path.absolute(), home))).parts[0] == "..":
            raise InputError(f"--out copies the folder of {config.path}, and {path} is outside it. Move it there.")
        places[path.resolve()] = folder / relative
    for target in (each for each in places.values() if each.resolve() in places):
        raise InputError(f"--out would overwrite {target}. Choose a folder of its own.")
    return places


def copy_rest(config: Config, places: dict[Path, Path], written: set[Path]) -> None:
    """The config always. A model that was not `written` only if the copy lacks it, since that may be calibrated."""
    models = {each.model_path.resolve() for each in config.sections.values()}
    for source, target in places.items():
        if source not in written and source.exists() and not (source in models and target.exists()):
            with atomic_writer(target) as file:
                file.write(read_text(source, _MAX_MB))
