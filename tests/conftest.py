"""Fixtures that are slow to make, or need something from outside the checkout."""

import os
from collections.abc import Callable
from pathlib import Path

import pytest

from agent.simulation.examples import example_model
from plants.catalogue import PLANTS


def _require(condition: object, reason: str) -> None:
    if condition:
        return
    if os.environ.get("PLANTWATCH_REQUIRE_PEERS") == "1":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def require() -> Callable[[object, str], None]:
    """`require(condition, reason)` skips the test, or fails it when PLANTWATCH_REQUIRE_PEERS=1."""
    return _require


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder beside the checkout that holds the public plant records."""
    path = Path(__file__).resolve().parents[2] / "shared"
    _require((path / "data").is_dir(), "the public plant records are not in ../shared/data")
    return path


@pytest.fixture(scope="session")
def exchanger_model():
    return example_model(PLANTS["exchanger"]())


def pytest_collection_modifyitems(items):
    """Long tests go first, so that the run does not end with one worker busy and the rest idle."""
    items.sort(key=lambda item: item.nodeid.startswith(("tests/agent/", "tests/drivers/", "tests/plants/")))
