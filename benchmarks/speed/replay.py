"""CPU for a whole `plantwatch replay --out` process with a fitted model, beside one filterpy filter on the same record.

python -m benchmarks.speed.replay
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from agent.config.model_file import save_model
from benchmarks.speed.floor import products_s
from benchmarks.speed.given import exchanger, solar
from benchmarks.speed.peer import filterpy_loop_s, spread

SAMPLES, REPEATS = 600_000, 3


def replayer(folder, name, given, values):
    """A function that replays `values`, and gives the process's CPU seconds and its share of `fault` verdicts."""
    config, record = folder / f"{name}.yaml", folder / f"{name}.csv"
    save_model(folder / f"{name}.json", given.model)
    config.write_text(f"version: 1\nsections:\n  s: {{model: {name}.json}}\n")
    times = np.datetime64("2024-01-01", "ms") + np.arange(len(values)) * round(given.period_s * 1000)
    frame = pl.DataFrame({"time": times} | dict(zip(given.roles.tags, values.T, strict=True))).fill_nan(None)
    frame.write_csv(record, datetime_format="%Y-%m-%dT%H:%M:%SZ", float_precision=6)

    def run():
        before = sum(os.times()[2:4])
        command = [sys.executable, "-m", "agent.cli.main", "replay", config, record, "--out", folder / "out"]
        subprocess.run(command, check=True, capture_output=True)
        states = pl.read_csv(folder / "out" / record.name, columns=["state"])["state"]
        assert len(states) == len(values), "some samples have no verdict"
        return sum(os.times()[2:4]) - before, (states == "fault").mean()

    return run


def main():
    simulated, plant = exchanger(SAMPLES), solar()
    with tempfile.TemporaryDirectory() as name:
        long = replayer(Path(name), "long", simulated, simulated.later)
        sound = replayer(Path(name), "sound", plant, plant.later)
        faulty = replayer(Path(name), "faulty", plant, plant.biased(1000))
        runs = [(long()[0], filterpy_loop_s(simulated.later), sound()[0], *faulty()) for _ in range(REPEATS)]
    ours, peer, year, faulty_year, in_fault = np.transpose(runs)
    floor = products_s(simulated.model.designs["kalman"], 1, SAMPLES // 100) * 100
    print(
        f"{SAMPLES:,} sound samples: {spread(ours)} s, and {ours[0]:.3g} s the first time; the loop {spread(peer)} s: "
        f"{spread(peer / ours)} times its speed. The bare products take {floor:.2g} s."
    )
    print(
        f"Solar, {len(plant.later):,} samples: sound {spread(year)} s; in fault {in_fault.mean():.0%} of the time "
        f"{spread(faulty_year)} s: {spread(faulty_year / year)} times as long"
    )


if __name__ == "__main__":
    main()
