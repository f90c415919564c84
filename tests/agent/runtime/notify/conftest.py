from unittest import mock

import pytest

from agent.methods.table import METHODS
from tests.agent.methods.stub import stub_method
from tests.agent.monitor.test_site import Doubting
from tests.agent.runtime.notify.desk import TAGS, Desk, limit_sections
from tests.peers.recipients import webhook


@pytest.fixture
def hook():
    with webhook() as server:
        yield server


@pytest.fixture
def open_desk(tmp_path, hook):
    """Takes more keys for the destination `workshop`, which is `hook`."""
    with mock.patch.dict(METHODS, limit=stub_method(Doubting)):
        yield lambda **keys: Desk(tmp_path, limit_sections(), TAGS, workshop={"url": hook.url, **keys})
