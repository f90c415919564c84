"""The dissertation's 5.4.3: a heat-loss coefficient is estimated while the heater's power is 3% off the model's.

The wall's temperature is not measured, so both errors show in the pressure alone. All three estimators
assume the same noise.

python -m benchmarks.accuracy.robust_observer
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from agent.diagnosis.nonlinear.augmented import Augmented
from agent.diagnosis.nonlinear.filter import ExtendedFilter
from agent.methods.sliding_mode.fit import first_design
from agent.methods.sliding_mode.observer import SlidingObserver
from agent.simulation.examples import bare_model
from plants.steam_generator.plant import steam_generator

ESTIMATED, BOUNDED = "k_air", "power"


def errors(noise_share: float, samples: int = 1500) -> dict[str, tuple[float, float]]:
    """By estimator, RMS over the second half: of the coefficient as a share of it, and of the pressure in bar."""
    plant = steam_generator()
    given = plant.equations
    equations = replace(
        given,
        uncertain={ESTIMATED: 1.0, BOUNDED: 0.05},
        measurements={
            tag: replace(each, noise=each.noise * noise_share)
            for tag, each in given.measurements.items()
            if tag != "T_METAL"
        },
        inputs={tag: replace(each, noise=each.noise * noise_share) for tag, each in given.inputs.items()},
    )
    plant = replace(plant, equations=equations, mismatch={BOUNDED: -0.03}, moves={"STEAM": 0.002})
    values = np.array(list(islice(plant.simulate((), 1, True), samples)))
    design = replace(first_design(bare_model(plant), values), bounded=(BOUNDED,))
    true = equations.parameters[ESTIMATED]
    pressure = plant.outputs.index("PRESSURE")

    def observer(bound):
        made = SlidingObserver(
            replace(design, equations=replace(equations, uncertain={ESTIMATED: 1.0, BOUNDED: bound}))
        )
        return lambda row: (made.step(row[:2], row[2:]).expected, made.state[3])

    system = Augmented(plant.dynamics(), parameters=[ESTIMATED])
    process = np.append(design.wander, true / 200) ** 2
    ekf = ExtendedFilter(system, system.initial, design.start_variance[:4], process, design.noise**2)
    estimators = {
        "sliding mode": observer(0.05),
        "plain observer": observer(1e-9),  # a bound near zero turns the switching term off
        "EKF": lambda row: (ekf.step(row[:2], row[2:]).expected, true + ekf.state[3]),
    }
    found = {}
    for name, step in estimators.items():
        misses = [(k / true - 1, y[pressure] - row[pressure]) for row in values for y, k in [step(row)]]
        found[name] = tuple(np.sqrt(np.mean(np.square(misses[samples // 2 :]), axis=0)).tolist())
    return found


if __name__ == "__main__":
    for share in (1.0, 0.01):
        for name, (coefficient, pressure) in errors(share).items():
            print(f"noise x {share}, {name}: coefficient {coefficient:.1%}, pressure {pressure * 1000:.2f} mbar")
