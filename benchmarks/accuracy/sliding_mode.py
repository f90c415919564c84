"""Steam generator leaks through the live pipeline: python -m benchmarks.accuracy.sliding_mode"""

from benchmarks.accuracy.trials import calibrated, run_case
from plants.faults import Fault
from plants.steam_generator.plant import steam_generator

ONSET_S, SAMPLES, SEEDS = 400, 700, range(101, 111)
LEAKS = [("gas_leak", 0.005), ("liquid_leak", 0.01), ("gas_leak", 0.0025), ("liquid_leak", 0.005)]


def main() -> None:
    plant = steam_generator()
    model = calibrated(plant, plant.method, plant.normal_samples)
    for name, size in LEAKS:
        fault = Fault(tag=name, kind="step", start_s=ONSET_S, size=size)
        print(f"{name} {size} kg/s:", run_case(plant, model, plant.method, [fault], SAMPLES, SEEDS, moves=True))
    print("sound:", run_case(plant, model, plant.method, [], 7200, range(201, 204), moves=True))


if __name__ == "__main__":
    main()
