"""Real data: a two-heater energy balance, fitted to one run of a Temperature Control Lab and tried on two others.

python -m benchmarks.accuracy.tclab FOLDER [METHOD ...]
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from agent.commission.fitting import calibrate_model
from agent.config.schema import Section
from agent.diagnosis.interface import Roles, State
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.runtime.alarm.delays import flagged
from agent.runtime.diagnose.readings_to_alarms import Pipeline
from plants.equations.dynamics import Dynamics
from plants.equations.model import EquationModel, Input, Measurement, StateVariable

RUNS = ("apm_mimo_random_a", "apm_mimo_random_b", "apm_mimo_steps")
ROLES = Roles(("T1", "T2"), ("Q1", "Q2"), ())
PERIOD_S = 3.0
FALSE_POWER, ONSET = 40.0, 100  # percent added to a heater's logged power, from this sample

# Each heater (4 g at 500 J/kg/K) loses heat to the room and to the other; its sensor lags behind it.
_GUESS = {"watts1": 0.01, "watts2": 0.0075, "loss": 0.01, "link": 0.003, "lag": 20.0, "room": 21.0, "offset": -1.0}
BALANCE = EquationModel(
    parameters=_GUESS | {"capacity": 2.0, "radiance": 0.9 * 5.67e-8 * 1e-3},
    inputs={tag: Input(40.0) for tag in ROLES.inputs},
    definitions={
        "across": "link * (heater1 - heater2)",
        **{
            f"lost{i}": f"loss * (heater{i} - room) + radiance * ((heater{i} + 273.15)^4 - (room + 273.15)^4)"
            for i in (1, 2)
        },
    },
    states={
        "heater1": StateVariable("(watts1 * Q1 - lost1 - across) / capacity", 21.0, 0.05),
        "heater2": StateVariable("(watts2 * Q2 - lost2 + across) / capacity", 21.0, 0.05),
        "sensor1": StateVariable("(heater1 - sensor1) / lag", 21.0, 0.01),
        "sensor2": StateVariable("(heater2 - sensor2) / lag", 21.0, 0.01),
    },
    measurements={"T1": Measurement("sensor1", 0.1), "T2": Measurement("sensor2 + offset", 0.1)},
    uncertain=dict.fromkeys(_GUESS, 0.05),
)


@dataclass(frozen=True)
class Outcome:
    judged: int  # samples
    alarmed: int
    blamed: tuple[str, ...]  # at the last sample
    delay_s: float | None  # from ONSET to the first alarm after it


def read_run(folder: Path, name: str) -> np.ndarray:
    """T1, T2, Q1 and Q2 every 3 s. A faster run gives each period's first temperatures and its mean power."""
    table = np.loadtxt(folder / f"{name}.txt", delimiter=",", skiprows=1)
    stride = round(PERIOD_S / np.median(np.diff(table[:, 0])))
    periods = table[: len(table) // stride * stride].reshape(-1, stride, table.shape[1])
    return np.hstack([periods[:, 0, 3:5], periods[:, :, 1:3].mean(axis=1)])


def misfit(dynamics: Dynamics, p: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Readings less a free run of the model from the first temperatures."""
    x, errors = np.tile(run[0, :2] - [0, p[dynamics.parameters.index("offset")]], 2), []
    for row in run:
        errors.append(row[:2] - dynamics.measure(x, row[2:], p))
        x = dynamics.step(x, row[2:], p)
    return np.ravel(errors)


def fitted(run: np.ndarray) -> EquationModel:
    dynamics = compiled(BALANCE)
    low = [-np.inf if name == "offset" else 0.0 for name in dynamics.parameters]
    scale = np.abs(dynamics.normal)
    best = least_squares(lambda p: misfit(dynamics, p, run), dynamics.normal, bounds=(low, np.inf), x_scale=scale).x
    return replace(BALANCE, parameters=BALANCE.parameters | dict(zip(dynamics.parameters, best.tolist(), strict=True)))


def compiled(equations: EquationModel) -> Dynamics:
    return Dynamics(equations, ROLES.outputs, ROLES.inputs, PERIOD_S)


def rms_error(equations: EquationModel, run: np.ndarray) -> float:
    dynamics = compiled(equations)
    return float(np.sqrt(np.mean(misfit(dynamics, dynamics.normal, run) ** 2)))


def calibrated(equations: EquationModel, run: np.ndarray, method: str) -> SectionModel:
    return calibrate_model(SectionModel(ROLES, PERIOD_S, equations=equations), run, method)[0]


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
        blamed = flagged(shown.findings.get(0, ()))
    late = states[ONSET:]
    delay_s = late.index(State.FAULT) * PERIOD_S if State.FAULT in late else None
    return Outcome(states.count(State.OK) + states.count(State.FAULT), states.count(State.FAULT), blamed, delay_s)


def main(folder: str, *methods: str) -> None:
    runs = {name: read_run(Path(folder), name) for name in RUNS}
    for name in RUNS[:2]:
        run = runs[name]
        equations = fitted(run)
        print(f"Fitted to {name}. RMS error, K:", *(f"{rms_error(equations, each):.2f}" for each in runs.values()))
        for method in methods or ("kalman", "ekf"):
            try:
                model = calibrated(equations, run, method)
            except InputError as error:
                print(f"  {method} refuses: {error}")
                continue
            for other in (each for each in RUNS if each != name):
                print(f"  {method} on {other}: {replayed(model, method, runs[other])}")
                for heater in ROLES.inputs:
                    print(f"    false {heater}: {replayed(model, method, falsified(runs[other], heater))}")


if __name__ == "__main__":
    main(*sys.argv[1:])
