"""Real data: a two-heater Temperature Control Lab. Each of three runs is replayed on a model fitted to the other two.

python -m benchmarks.accuracy.tclab [FOLDER [METHOD ...]]

With no folder and no `../shared`, the runs are simulated.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from agent.commission.fitting import calibrate_model
from agent.config.schema import Section
from agent.diagnosis.interface import Roles, State
from agent.diagnosis.model import SectionModel
from agent.monitor.pipeline import Pipeline
from agent.monitor.snapshot import flagged
from agent.records import RecordOptions
from agent.records.reader import read_record
from benchmarks import shared
from plants.equations.model import Disturbance, EquationModel, Input, Measurement, StateVariable

RUNS = ("apm_mimo_random_a", "apm_mimo_random_b", "apm_mimo_steps")
ROLES = Roles(("Temperature 1", "Temperature 2"), ("Heater 1", "Heater 2"))
PERIOD_S = 3.0
FALSE_POWER = 40.0  # percent, added to a heater's logged power
ONSET = 100  # samples

# Each heater (4 g at 500 J/kg/K) loses heat to the room and to the other, and its sensor lags behind it. They share
# a supply, which sags. These are first guesses: `calibrate` fits them.
_GUESSES = {"watts1": 0.01, "watts2": 0.0075, "loss1": 0.01, "loss2": 0.01, "link": 0.003, "lag1": 20.0, "lag2": 20.0}
_GUESSES["sag"] = 0.15
BALANCE = EquationModel(
    parameters=_GUESSES | {"capacity": 2.0, "radiance": 0.9 * 5.67e-8 * 1e-3},
    uncertain=dict.fromkeys(_GUESSES, 1.0),
    disturbances={"room": Disturbance(21.0, 3.0, 36_000.0), "offset": Disturbance(0.0, 1.0, 36_000.0)},
    inputs={f"Heater {i}": Input(40.0, symbol=f"q{i}") for i in (1, 2)},
    definitions={
        "across": "link * (heater1 - heater2)",
        **{f"power{i}": f"watts{i} * q{i} * (1 - sag * q{3 - i} / 100)" for i in (1, 2)},
        **{
            f"lost{i}": f"loss{i} * (heater{i} - room) + radiance * ((heater{i} + 273.15)^4 - (room + 273.15)^4)"
            for i in (1, 2)
        },
    },
    states={
        "heater1": StateVariable("(power1 - lost1 - across) / capacity", 21.0, 0.01),
        "heater2": StateVariable("(power2 - lost2 + across) / capacity", 21.0, 0.01),
        "sensor1": StateVariable("(heater1 - sensor1) / lag1", 21.0, 0.01),
        "sensor2": StateVariable("(heater2 - sensor2) / lag2", 21.0, 0.01),
    },
    measurements={"Temperature 1": Measurement("sensor1", 0.2), "Temperature 2": Measurement("sensor2 + offset", 0.2)},
)


@dataclass(frozen=True)
class Outcome:
    judged: int  # samples
    alarmed: int
    blamed: tuple[str, ...]  # at the last sample
    delay_s: float | None  # from ONSET to the first alarm after it


def read_runs(folder: Path, *names: str) -> np.ndarray:
    record = read_record([folder / f"{name}.txt" for name in names], RecordOptions(PERIOD_S), ROLES.tags)
    return record.columns(ROLES.tags)


def write_simulated(folder: Path) -> None:
    """Two coupled heaters with lagging sensors, each of whose powers steps every two minutes."""
    for seed, name in enumerate(RUNS):
        random, heaters, sensors, rows = np.random.default_rng(seed), np.full(2, 21.0), np.full(2, 21.0), []
        for sample, powers in enumerate(np.repeat(random.uniform(0, 60, (10, 2)), 40, axis=0)):
            rows.append([sample * PERIOD_S, *(sensors + random.normal(0, 0.15, 2)), *powers])
            gained = [0.011, 0.007] * powers - 0.014 * (heaters - 21) - 0.003 * (heaters - heaters[::-1])
            heaters, sensors = heaters + PERIOD_S * gained / 2, sensors + PERIOD_S * (heaters - sensors) / 18
        np.savetxt(folder / f"{name}.txt", rows, "%.3f", ",", header=",".join(("Time", *ROLES.tags)), comments="")


def falsified(run: np.ndarray, heater: str) -> np.ndarray:
    changed = run.copy()
    changed[ONSET:, ROLES.tags.index(heater)] += FALSE_POWER
    return changed


def replayed(model: SectionModel, method: str, run: np.ndarray) -> Outcome:
    pipeline = Pipeline([Section("lab", PERIOD_S, method, Path(), model)], {})
    states, blamed = [], ()
    for row in run:
        shown = pipeline.step(row[None])
        states.append(int(shown.state[0]))
        blamed = flagged(shown.diagnoses.get(0, ()))
    late = states[ONSET:]
    delay_s = late.index(State.FAULT) * PERIOD_S if State.FAULT in late else None
    return Outcome(states.count(State.OK) + states.count(State.FAULT), states.count(State.FAULT), blamed, delay_s)


def outcomes(folder: Path, method: str) -> Iterator[tuple[str, Outcome]]:
    """For each run, as it is ("") and then with each heater falsified."""
    for name in RUNS:
        normal = read_runs(folder, *(other for other in RUNS if other != name))
        model = calibrate_model(SectionModel(ROLES, PERIOD_S, equations=BALANCE), normal, method)[0]
        run = read_runs(folder, name)
        yield "", replayed(model, method, run)
        for heater in ROLES.inputs:
            yield heater, replayed(model, method, falsified(run, heater))


def main(folder: str = "", *methods: str) -> None:
    if folder or shared.PRESENT:
        path = Path(folder or shared.DATA / "tclab")
        if not (path / f"{RUNS[0]}.txt").is_file():
            sys.exit(f"{path} lacks {RUNS[0]}.txt.")
        print(f"Data: the real runs in {path}.")
        return report(path, methods)
    print("Data: simulated runs, since ../shared is absent. These are not the figures of the manual.")
    with tempfile.TemporaryDirectory() as name:
        write_simulated(Path(name))
        return report(Path(name), methods)


def report(folder: Path, methods: tuple[str, ...]) -> None:
    for method in methods or ("residual-model", "fuzzy-ekf", "ekf", "sliding-mode", "kalman"):
        found = list(outcomes(folder, method))
        sound = [each for heater, each in found if not heater]
        delays = [each.delay_s for heater, each in found if heater and each.blamed == (heater,)]
        wrong = sum(bool(heater) and each.blamed not in ((), (heater,)) for heater, each in found)
        alarmed, judged = sum(each.alarmed for each in sound), sum(each.judged for each in sound)
        print(f"{method}: in alarm {alarmed} of {judged}; named {len(delays)} of 6, after {delays} s; wrong {wrong}")


if __name__ == "__main__":
    main(*sys.argv[1:])
