"""Valves and transmitters in simulated flow, pressure, level and temperature loops.

    python -m benchmarks.accuracy.loops [model] [alone] [--plants N] [--first SEED]

model   Each loop is fitted on 24 hours in automatic. A fault begins after one hour of six, and is scored by the share
        of the last three in which its part is the first suspect. The loop has a second transmitter and a measured load.
alone   Only the output, measurement and set point, with no model: the loops whose valve is named within eight hours.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import yaml

from agent.commission.planned_fit import Job, fit_job
from agent.commission.replay import replay
from agent.config.loader import load_config
from agent.diagnosis.interface import State
from agent.records import Record
from benchmarks.accuracy.single_loops import COLUMNS, KINDS, MANUAL, PERIOD_S, Process, Running, simulate
from plants.faults import Fault

HOUR = round(3600 / PERIOD_S)
LOADS = 0.01, 0.02, 0.04, 0.08
BY_HAND = {"manual": (7200, 8400), "shut": (14_400, 15_600)}


def configured(*, model, position=False):
    loop = {"pv": "PV", "sp": "SP", "op": "OP", "mode": "MODE", "manual": [MANUAL], "valve": "V"}
    section = {
        "period": f"{PERIOD_S:g}s",
        "loops": ["L"],
        **({"outputs": ["PV2"], "inputs": ["LOAD"]} if model else {}),
    }
    loops = {"L": loop | ({"position": "POSITION"} if position else {})}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "c.yaml")).write_text(
            yaml.safe_dump({"version": 1, "loops": loops, "sections": {"s": section}})
        )
        config = load_config(path)
    return config.sections["s"], config.tags


def record(values):
    return Record(
        Path(), (1000 * PERIOD_S * np.arange(len(values))).astype("datetime64[ms]"), COLUMNS, values, PERIOD_S
    )


def fitted(values, *, position=False):
    section, tags = configured(model=True, position=position)
    return section.with_model(fit_job(Job.of(section, tags, record(values), []))[0]), tags


def histories(section, tags, runs):
    return [history for _, [history] in replay([section], tags, list(map(record, runs)))]


def first_suspects(history):
    """By sample: "" for no alarm, and "?" for one that names nothing."""
    alarmed = (history.states == State.FAULT).tolist()
    return np.array([history.diagnoses[at][0].subject or "?" if each else "" for at, each in enumerate(alarmed)])


def with_model(kind, plant):
    process, running = Process.drawn(kind, plant), Running()
    section, tags = fitted(simulate(kind, plant, plant, 24))
    lag_s = max(60, process.lag_s / 2 * (not process.integrates))
    cases = {
        "sound, with manual and shut": (
            "",
            [],
            replace(running, **BY_HAND) if kind != "level" else replace(running, manual=(7200, 7800)),
        ),
        "supply lost": ("", [], replace(running, starved_from=3600)),
        "shifted 8%": ("V", [Fault("V", "step", 3600, 8)], running),
        "stuck": ("V", [Fault("V", "stuck", 3600)], running),
        "stops at 50%": ("V", [Fault("V", "stop", 3600, 50)], running),
        "stiction 5%": ("V", [Fault("V", "stiction", 3600, 5)], running),
        "transmitter bias": ("PV", [Fault("PV", "step", 3600, 2)], running),
        "transmitter lag": ("PV", [Fault("PV", "lag", 3600, lag_s)], running),
    }
    runs = [simulate(kind, plant, plant + 100, 6, faults, own) for _, faults, own in cases.values()]
    found = zip(cases.items(), map(first_suspects, histories(section, tags, runs)), strict=True)
    return {
        name: (first[3 * HOUR :] == part).mean()
        if part
        else (~np.isin(first[HOUR:], ["", "?"] if "supply" in name else [""])).mean()
        for (name, (part, _, _)), first in found
    }


def alone(kind, plant):
    running, band = Running(moves=plant % 2 == 1, load=LOADS[plant % 4]), (2, 3, 5)[plant % 3]
    sticks = [Fault("V", "stiction", 0, band)]
    cases = {
        "slips by all of its band": (sticks, running, 1.0),
        "slips by half": (sticks, running, 0.5),
        "sound": ([], running, 0),
        "sound, tuned until it cycles": ([], replace(running, tightness=1.3), 0),
        **{
            f"sound, {shape} wave from outside": ([], replace(running, swing=shape), 0)
            for shape in ("sine", "square", "triangle")
        },
    }
    runs = [simulate(kind, plant, plant + 100, 8, *each) for each in cases.values()]
    found = dict(zip(cases, histories(*configured(model=False), runs), strict=True))
    [found["slips by half, with a position feedback"]] = histories(*configured(model=False, position=True), runs[1:2])
    return {name: float((first_suspects(each) == "V").any()) for name, each in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", default=["model", "alone"])
    parser.add_argument("--plants", type=int, default=8, help="of each kind")
    parser.add_argument(
        "--first", type=int, default=20, help="the first plant's seed; those under 20 were developed on"
    )
    arguments = parser.parse_args()
    for suite in arguments.suites:
        run = {"model": with_model, "alone": alone}[suite]
        rows = [[run(kind, arguments.first + each) for each in range(arguments.plants)] for kind in KINDS]
        print(f"| {suite} | {' | '.join(KINDS)} |\n|{'---|' * (1 + len(KINDS))}")
        for case in rows[0][0]:
            print(
                f"| {case} | {' | '.join(f'{np.mean([one[case] for one in each]):.0%}' for each in rows)} |", flush=True
            )


if __name__ == "__main__":
    main()
