"""What the agent costs with one section: memory, `--help`, and how punctually cycles start.

Run from the checkout: python -m benchmarks.speed.footprint [--seconds 60]
"""

import argparse
import contextlib
import csv
import statistics
import subprocess
import sys
import time
from datetime import datetime

import numpy as np

from benchmarks.speed.whole_plant_site import PLANTWATCH, Running, metric, site

PERIOD_S = 0.1
PROMPT_S = 0.01


def seconds_to_run(*command):
    times = []
    for _ in range(7):
        began = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def lateness_s(starts):
    """Against the grid that the most punctual cycle lies on. Verdict files give times to the millisecond."""
    elapsed = starts - starts[0]
    phase = np.angle(np.exp(2j * np.pi * elapsed / PERIOD_S).sum()) / (2 * np.pi) * PERIOD_S
    offsets = (elapsed - phase + PROMPT_S) % PERIOD_S
    return offsets - offsets.min()


def one_section(protocol, seconds):
    with site(protocol, 1, PERIOD_S, round(seconds / PERIOD_S) + 1000) as plant:
        verdicts = plant.config.with_name("verdicts.csv")
        with contextlib.closing(Running(plant.config, "--verdicts", verdicts)) as agent:
            time.sleep(seconds / 2)
            agent.scrape()
            time.sleep(seconds / 2)
            (skipped,) = metric(agent.scrape(), "overruns_total")
            peak_mb = agent.peak_mb()
        with verdicts.open() as file:
            times = dict.fromkeys(row["time"] for row in csv.DictReader(file))
    late = lateness_s(np.array([datetime.fromisoformat(each).timestamp() for each in times]))
    cycles = len(late) + round(skipped)
    print(
        f"{protocol}: peak {peak_mb:.0f} MB; {(late <= PROMPT_S).sum() / cycles:.1%} of {cycles} cycles "
        f"started within 10 ms, the latest after {late.max() * 1e3:.0f} ms, {skipped:.0f} skipped"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="for each protocol")
    seconds = parser.parse_args().seconds
    ours, bare = seconds_to_run(*PLANTWATCH, "--help"), seconds_to_run(sys.executable, "-c", "")
    print(f"--help: {ours:.2f} s; Python alone starts in {bare:.2f} s")
    for protocol in ("opcua", "modbus"):
        one_section(protocol, seconds)


if __name__ == "__main__":
    main()
