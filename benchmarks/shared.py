"""Where the public records and their scorers are, if they have been laid out beside the checkout."""

import importlib
import sys
from pathlib import Path

SCORERS = Path(__file__).resolve().parents[2] / "shared" / "score"
DATA = SCORERS.with_name("data")
PRESENT = SCORERS.is_dir() and DATA.is_dir()
NOTICE = "Data: the public records and simulations of ../shared."


def scorer(name):
    if str(SCORERS) not in sys.path:
        sys.dont_write_bytecode = True
        sys.path.insert(0, str(SCORERS))
    return importlib.import_module(name)
