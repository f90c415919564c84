"""The one error for bad input."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

NOT_IN_SMALL_INSTALL = ("casadi", "jinja2", "matplotlib", "openpyxl", "polars", "scipy")


class InputError(Exception):
    """Bad usage, config or file. The message names the file, line or tag, and the cure. Exit status 2."""


@contextmanager
def as_input_error(where: str = "") -> Iterator[None]:
    """Lower layers raise ValueError, as they know of no file or flag. `where` goes before its message."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{where}{error}") from error


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    names = {name.casefold(): name for name in known}
    if close := difflib.get_close_matches(word.casefold(), names, n=1):
        return f"Did you mean '{names[close[0]]}'?"
    if not names:
        return "There are none to choose from."
    return f"Choose from: {', '.join(list(names.values())[:20])}{', ...' if len(names) > 20 else '.'}"


def missing_library(error: ModuleNotFoundError) -> str | None:
    """What to install, if the small install leaves this library out."""
    library = (error.name or "").partition(".")[0]
    if library not in NOT_IN_SMALL_INSTALL:
        return None
    return (
        f"This needs {library}, which the small install leaves out. "
        f"Install the full bundle or image, or run `pip install {library}` into plantwatch's environment."
    )
