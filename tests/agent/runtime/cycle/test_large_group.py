"""No single cycle bears the refresh or the log of a whole large group."""

from types import SimpleNamespace

import numpy as np
from structlog.testing import capture_logs

from agent.diagnosis.interface import State
from agent.runtime.alarm.delays import Shown
from agent.runtime.cycle.writer import REFRESH_S, Writer
from agent.runtime.diagnose.containment import blind_verdicts
from agent.runtime.observe.logs import ChangeLog

COUNT = 6000


class Group:
    sections, period_s = [SimpleNamespace(name=f"s{row}") for row in range(COUNT)], 1.0


def test_each_row_is_refreshed_once_in_each_interval_in_even_shares():
    writer, group = Writer(dry_run=False), Group()
    turns = [writer._due_for_refresh(group, now) for now in range(2 * round(REFRESH_S))]
    assert [row for turn in turns for row in turn] == 2 * list(range(COUNT))
    assert {len(turn) for turn in turns} == {COUNT / REFRESH_S}


def test_a_change_of_thousands_of_sections_is_one_line():
    verdicts = blind_verdicts((COUNT, 2), State.NO_DATA)
    with capture_logs() as lines:
        ChangeLog()(0.0, Group.sections, Shown(verdicts.state, {}, verdicts, np.zeros(COUNT, bool)))
    assert [(line["event"], line["count"], line["state"]) for line in lines] == [("sections changed", COUNT, "no-data")]
