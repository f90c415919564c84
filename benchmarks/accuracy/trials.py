"""Runs a simulated plant and a method through the live pipeline, and scores what the operator would have seen.

python -m benchmarks.accuracy.trials [PLANT [METHOD]]    tries the plant's demo fault
"""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import State
from agent.diagnosis.model import SectionModel
from agent.monitor.pipeline import Pipeline
from agent.monitor.snapshot import Shown, flagged
from agent.simulation.examples import bare_model
from plants.catalogue import PLANTS
from plants.faults import Fault

SEEDS = range(101, 104)
_CALIBRATION_SEED = 9_001


@dataclass(frozen=True)
class Result:
    """The figures of one case, over all seeds. NaN where there was nothing to measure."""

    runs: int
    detected: int  # runs with an alarm while a fault acted
    isolated: float  # the share of faulty samples, from the onset, that flag exactly the faults that act
    delay_s: float  # from the onset to the first alarm: the median over the detected runs
    worst_delay_s: float
    size_error: float  # |estimate / truth - 1| for steps named at their last sample: the median
    false_alarms: int  # raised before any fault
    sound_samples: int  # judged before any fault
    falsely_alarmed: int  # of those

    def __str__(self) -> str:
        return (
            f"isolated {self.isolated:.1%}, detected {self.detected}/{self.runs}, "
            f"delay {self.delay_s:g} s (worst {self.worst_delay_s:g}), size error {self.size_error:.1%}, "
            f"{self.false_alarms} false alarms ({self.falsely_alarmed} of {self.sound_samples} sound samples)"
        )


def calibrated(plant, method: str, samples: int = 2000) -> SectionModel:
    """On normal running with set-point moves."""
    normal = np.array(list(islice(plant.simulate((), _CALIBRATION_SEED, True), samples)))
    return calibrate_model(bare_model(plant), normal, method)[0]


def watch(plant, model: SectionModel, method: str, readings: Iterable[np.ndarray]) -> list[Shown]:
    """With the default alarm delays."""
    tags = {name: Tag(name, range=plant.ranges.get(name)) for name in model.roles.tags}
    pipeline = Pipeline([Section(plant.name, plant.period_s, method, Path(), model)], tags)
    return [pipeline.step(values[None]) for values in readings]


def run_case(
    plant,
    model: SectionModel,
    method: str,
    faults: Sequence[Fault],
    samples: int,
    seeds: Iterable[int] = SEEDS,
    moves: bool = False,
) -> Result:
    """With no `faults`, it only counts false alarms."""
    runs = [islice(plant.simulate(faults, seed, moves), samples) for seed in seeds]
    return score([watch(plant, model, method, run) for run in runs], faults, plant.period_s)


def score(runs: Sequence[Sequence[Shown]], faults: Sequence[Fault], period_s: float) -> Result:
    onset_s = min((fault.start_s for fault in faults), default=np.inf)
    exact, delays, errors, sound = [], [], [], []
    false_alarms = 0
    for run in runs:
        alarmed_at = []
        was_alarmed = False
        last = {}
        for index, shown in enumerate(run):
            now = index * period_s
            diagnoses = shown.diagnoses.get(0, ())
            alarmed = bool(shown.state[0] == State.FAULT)
            acting = [each for each in faults if each.start_s <= now < (each.end_s or np.inf)]
            if now < onset_s and shown.state[0] in (State.OK, State.FAULT):
                sound.append(alarmed)
                false_alarms += alarmed and not was_alarmed
                was_alarmed = alarmed
            if acting:
                exact.append(alarmed and set(flagged(diagnoses)) == {each.tag for each in acting})
                if alarmed:
                    alarmed_at.append(now - onset_s)
                last |= dict.fromkeys(acting, diagnoses)
        delays += alarmed_at[:1]
        for fault, diagnoses in last.items():
            named = [each.size for each in diagnoses if each.suspects[:1] == (fault.tag,)]
            errors += [abs(size / fault.size - 1) for size in named if fault.kind == "step" and np.isfinite(size)]
    return Result(
        runs=len(runs),
        detected=len(delays),
        isolated=_or_nan(np.mean, exact),
        delay_s=_or_nan(np.median, delays),
        worst_delay_s=_or_nan(np.max, delays),
        size_error=_or_nan(np.median, errors),
        false_alarms=false_alarms,
        sound_samples=len(sound),
        falsely_alarmed=sum(sound),
    )


def _or_nan(summary, values: Sequence[float]) -> float:
    return float(summary(values)) if values else float("nan")


def main(name: str = "exchanger", method: str | None = None) -> None:
    plant = PLANTS[name]()
    method = method or plant.method
    fault = plant.demo_fault
    samples = round(fault.start_s / plant.period_s) + 200
    print(run_case(plant, calibrated(plant, method), method, [fault], samples))


if __name__ == "__main__":
    main(*sys.argv[1:])
