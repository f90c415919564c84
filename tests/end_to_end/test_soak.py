"""The soak in short, and that its bookkeeping sees each kind of failure."""

import sys

import pytest

from benchmarks.endurance.soak import MOST_GROWTH, Plan, Soak
from benchmarks.endurance.soak_findings import flag_findings, journal_findings
from benchmarks.endurance.soak_site import EPOCH, PERIOD_S, Unit

UNIT = Unit("u", "modbus", "T", (100, 500), ("s",))


@pytest.mark.skipif(sys.platform != "linux", reason="memory and descriptors are read from /proc")
async def test_a_short_soak_loses_no_alarm_and_invents_none(tmp_path, exchanger_model):
    plan = Plan(faulty=(1,) * 4, sound=(4,), ticks=600, kills=2, cuts=2, reloads=3)
    result = await Soak(tmp_path, exchanger_model, plan).run()

    assert {name: found for name, found in result.findings.items() if found} == {}
    assert [result.counts[name] for name in ("faults", "kills", "cuts", "reloads")] == [4, 2, 2, 3]
    assert result.counts["cycles"] >= 8 * 500  # each kill costs at most 41 ticks
    assert all(late < early * (1 + MOST_GROWTH) for early, late in result.usage.values()), result.usage


def test_missing_dropped_and_stuck_flags_are_found():
    raised = [{"u.Fault"} if tick >= 110 and tick != 150 else set() for tick in range(900)]
    assert flag_findings([UNIT], raised) == {
        "faults never flagged": [("T.Fault", 100), ("T.Fault", 500)],
        "standing flags written to zero": [("u.Fault", 150)],
        "flags stuck up": [("u.Fault", 220), ("u.Fault", 620)],
    }


def test_lost_doubled_and_false_entries_are_found():
    events = {110: "raise", 120: "raise", 230: "clear", 310: "raise", 320: "clear", 400: "raise"}
    journal = [
        {"sequence": tick, "time": EPOCH + tick * PERIOD_S, "section": "s", "subject": "T", "event": event}
        for tick, event in events.items()
    ]
    assert journal_findings([UNIT], journal, [(410, EPOCH + 410 * PERIOD_S, "s", "clear")], {300}) == {
        "faults with no alarm in the journal": [("s", 500)],
        "journal entries lost": [("s", 410)],
        "journal entries doubled": [("s", 120)],
        "further alarms during a fault": [("s", 120)],
        "false alarms near a cut, reload or kill": [("s", 310)],
        "other false alarms": [("s", 400)],
    }
