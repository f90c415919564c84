"""CPU for a whole `plantwatch replay --out` process, beside a loop of one filterpy filter. See docs/performance.md.

Run from the checkout: python -m benchmarks.speed.replay
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.speed.cycle import PLANT, peer_seconds_per_step, readings

LONG, MONTH = 1_000_000, round(30 * 86_400 / PLANT.period_s)


def plantwatch(*arguments):
    """The CPU seconds of the process, over all its threads."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-m", "agent.cli.main", *map(str, arguments)], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def write_record(path, values):
    times = np.datetime64("2024-01-01", "ms") + np.arange(len(values)) * round(PLANT.period_s * 1000)
    frame = pl.DataFrame({"time": times} | dict(zip(PLANT.outputs + PLANT.inputs, values.T, strict=True)))
    frame.write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%SZ", float_precision=6)


def main():
    values = readings(LONG)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plantwatch("init", "exchanger", "--out", folder)
        for count, target in ((LONG, " (target 1)"), (MONTH, " (30 days)")):
            write_record(folder / "record.csv", values[:count])
            ours = plantwatch("replay", folder / "plantwatch.yaml", folder / "record.csv", "--out", folder / "out")
            peer = peer_seconds_per_step(filters=1, cycles=count) * count
            states = pl.read_csv(folder / "out" / "record.csv", columns=["state"])["state"]
            assert len(states) == count, "some samples have no verdict"
            assert (states == "ok").mean() > 0.99, "the record is not being checked"
            print(f"{count:,} samples: filterpy {peer:.1f} s, ours {ours:.1f} s: {peer / ours:.2f} times{target}")


if __name__ == "__main__":
    main()
