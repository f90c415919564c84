"""Prints what a bundle of a size, `full` or `small`, requires. Run from the checkout."""

import sys
import tomllib
from pathlib import Path

from agent.errors import NOT_IN_SMALL_INSTALL

left_out: tuple[str, ...] = NOT_IN_SMALL_INSTALL if sys.argv[1] == "small" else ()
project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
print(*(each for each in project["dependencies"] if not each.startswith(left_out)), sep="\n")
