"""What went wrong in a soak, from the flags read back and the journal. Each finding is a place and a tick."""

from collections import defaultdict

from benchmarks.endurance.soak_site import EPOCH, FAULT_TICKS, PERIOD_S

NEAR_TICKS = 60


def tick_of(time):
    return round((time - EPOCH) / PERIOD_S)


def flag_findings(units, raised):
    """`raised[tick]` holds the names of the flags that were up."""
    never, dropped, stuck = [], [], []
    for unit in units:
        for start in unit.starts:
            end = start + FAULT_TICKS
            for flag in unit.flags:
                up = [tick for tick in range(start, end) if flag in raised[tick]]
                if not up:
                    never.append((flag, start))
                dropped += [(flag, tick + 1) for tick in up if tick + 1 < end and flag not in raised[tick + 1]]
                if all(flag in each for each in raised[end : end + 2 * NEAR_TICKS]):
                    stuck.append((flag, end))
    return {"faults never flagged": never, "standing flags written to zero": dropped, "flags stuck up": stuck}


def journal_findings(units, journal, announced, troubles):
    """`announced` are the agent's (sequence, time, section, event). `troubles` are ticks of cuts, reloads and kills."""
    entries = defaultdict(list)
    for entry in journal:
        entries[entry["section"]].append(entry | {"tick": tick_of(entry["time"])})
    missed, repeated, doubled, false = [], [], [], []
    for unit in units:
        for section in unit.sections:
            raises = [entry["tick"] for entry in entries[section] if entry["event"] == "raise"]
            for start in unit.starts:
                during = [tick for tick in raises if start <= tick < start + FAULT_TICKS]
                if not during:
                    missed.append((section, start))
                repeated += [(section, tick) for tick in during[1:]]
                raises = [tick for tick in raises if tick not in during]
            false += [(section, tick) for tick in raises]
            last = {}
            for entry in entries[section]:
                if entry["event"] == "update":  # the alarm may have left its subject, which is then free again
                    last.clear()
                elif last.get(entry["subject"]) == entry["event"] != "certainty":
                    doubled.append((section, entry["tick"]))
                last[entry["subject"]] = entry["event"]
    stored = {(entry["sequence"], entry["time"], entry["section"], entry["event"]) for entry in journal}
    lost = [(each[2], tick_of(each[1])) for each in announced if tuple(each) not in stored]
    near = [each for each in false if any(0 <= each[1] - tick <= NEAR_TICKS for tick in troubles)]
    return {
        "faults with no alarm in the journal": missed,
        "journal entries lost": lost,
        "journal entries doubled": doubled,
        "further alarms during a fault": repeated,
        "false alarms near a cut, reload or kill": near,
        "other false alarms": [each for each in false if each not in near],
    }
