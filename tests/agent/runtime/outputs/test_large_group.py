"""No single cycle bears the refresh or the log of a whole large group."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from agent.config.schema import Section
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from agent.monitor.events import Moment
from agent.monitor.site import Monitor
from agent.monitor.snapshot import MOST_IN_A_GROUP
from agent.runtime.outputs.logs import log_changes
from agent.runtime.outputs.written_tags import REFRESH_S, WrittenTags
from tests.agent.methods.stub import stub_method
from tests.agent.runtime.test_agent import LimitDesign, LimitDiagnoser

COUNT = MOST_IN_A_GROUP


@pytest.fixture
def monitor(monkeypatch):
    monkeypatch.setitem(METHODS, "limit", stub_method(LimitDiagnoser))
    roles = Roles(("A", "B"))
    section = Section("", 1.0, "limit", Path(), SectionModel(roles, 1.0, designs={"limit": LimitDesign(roles)}))
    groups = Monitor.of([replace(section, name=f"s{row}") for row in range(COUNT + 1)], {}).groups
    assert [len(each.group.sections) for each in groups] == [COUNT, 1]
    return groups[0]


def test_each_row_is_refreshed_once_in_each_interval_in_small_shares(monitor):
    tags = WrittenTags(monitor.group)
    turns = [tags.due_for_refresh(now) for now in range(2 * round(REFRESH_S))]
    assert [row for turn in turns for row in turn] == 2 * list(range(COUNT))
    assert max(map(len, turns)) == 100


def test_a_change_of_thousands_of_sections_is_one_line(monitor):
    with capture_logs() as lines:
        log_changes(monitor.snapshot, monitor.step(np.full((COUNT, 2), np.nan), Moment(0, 0)))
    assert [(line["event"], line["count"], line["state"]) for line in lines] == [("sections changed", COUNT, "no-data")]
