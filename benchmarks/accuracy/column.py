"""How much earlier a method names the column's hidden bias than a limit alarm: python -m benchmarks.accuracy.column"""

import sys
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import State
from agent.monitor.pipeline import Pipeline
from agent.simulation.examples import example_model, normal_running
from agent.simulation.limit_alarm import LimitAlarm
from plants.column.plant import column
from plants.faults import Fault

SEEDS = range(1, 9)
AFTER_ONSET = 360
NORMAL_SAMPLES = 1440


def main(method: str | None = None) -> None:
    plant = column()
    plant = replace(plant, method=method or plant.method)
    normal = normal_running(plant)
    fault = plant.demo_fault
    model = example_model(plant, normal)
    onset = round(fault.start_s / plant.period_s)
    tags = {name: Tag(name, range=plant.ranges[name]) for name in model.roles.tags}
    bottoms = plant.outputs.index("BOTTOMS")

    def play(faults: list[Fault], samples: int) -> np.ndarray:
        """(samples, 3, seeds): whether the agent alarms, whether it names the fault, and whether the limit sounds."""
        pipeline = Pipeline([Section(f"s{seed}", plant.period_s, plant.method, Path(), model) for seed in SEEDS], tags)
        alarms = [LimitAlarm.around(normal[:, bottoms]) for _ in SEEDS]
        rows = []
        for readings in islice(zip(*(plant.simulate(faults, seed, True) for seed in SEEDS), strict=True), samples):
            shown = pipeline.step(np.array(readings))
            blamed = [shown.diagnoses[at][0].suspects[:1] if at in shown.diagnoses else () for at in range(len(SEEDS))]
            sounds = [alarm.step(row[bottoms]) for alarm, row in zip(alarms, readings, strict=True)]
            rows.append([shown.state == State.FAULT, [each == (fault.tag,) for each in blamed], sounds])
        return np.array(rows)

    quiet = play([], NORMAL_SAMPLES)
    print(f"{plant.method}: of {quiet[:, 0].size} normal samples, in alarm: agent {quiet[:, 0].sum()}", end="")
    print(f", limit alarm {quiet[:, 2].sum()}")
    for size in (fault.size, fault.size / 2):
        after = play([replace(fault, size=size)], onset + AFTER_ONSET)[onset:]
        print(f"{size:g} K, minutes to: named {_minutes(after[:, 1].T)}; limit alarm {_minutes(after[:, 2].T)}")
        print(f"  named in {after[:, 1].mean():.0%} of the samples after the onset")


def _minutes(runs: Iterable[np.ndarray]) -> str:
    return " ".join(str(run.argmax()) if run.any() else "never" for run in runs)


if __name__ == "__main__":
    main(*sys.argv[1:2])
