"""CPU for one cycle of 1,000 fitted sections and their alarms, beside a loop of as many filterpy filters.

python -m benchmarks.speed.cycle
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import time
from pathlib import Path

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.interface import State
from agent.monitor.pipeline import Pipeline
from benchmarks.speed.given import condat, exchanger
from benchmarks.speed.peer import filterpy_loop_s, spread

SECTIONS, CYCLES, REPEATS = 1000, 64, 5
WARM_UP, STANDS_AFTER = 64, 320  # cycles


def report(name, given, case, peer_readings):
    """Each section has its own arrays and its own stretch of the record."""
    pipeline = Pipeline([Section("s", given.period_s, "kalman", Path(), given.model)] * SECTIONS, {})
    gap_free = np.flatnonzero(np.convolve(np.isnan(given.later).any(axis=1), np.ones(1000), "valid") == 0)
    starts = gap_free[: 8 * SECTIONS : 8]
    column = given.roles.tags.index(given.suspect)
    clock = iter(range(1000))
    gc.freeze()  # as `run` does

    def cycles(count, change=0.0):
        samples = np.array([given.later[starts + next(clock)] for _ in range(count)])
        samples[..., column] += change
        began = time.process_time()
        states = [pipeline.step(each).state for each in samples]
        return (time.process_time() - began) / count, np.mean(np.array(states) == State.FAULT.value)

    cycles(WARM_UP)
    change = {"sound": 0.0, "one tag bad": np.nan, "in fault": given.bias}[case]
    first = cycles(WARM_UP, change)[0]
    cycles(STANDS_AFTER - WARM_UP if case == "in fault" else 1, change)
    runs = [(*cycles(CYCLES, change), filterpy_loop_s(peer_readings[:10], SECTIONS) / 10) for _ in range(REPEATS)]
    ours, in_fault, peer = np.transpose(runs)
    print(
        f"{name}, {case} ({in_fault.mean():.0%} in alarm): {spread(ours * 1e3)} ms, the loop {spread(peer * 1e3)} ms: "
        f"{spread(peer / ours)} times its speed. The first {WARM_UP} such cycles took {first * 1e3:.3g} ms each.",
        flush=True,
    )


def main():
    simulated = exchanger(10_000)
    for name, given in (("exchanger", simulated), ("Condat", condat())):
        regimes = len(given.model.designs["kalman"].bank.filters)
        for case in ("sound", "one tag bad", "in fault"):
            report(f"{name}, {regimes} regimes", given, case, simulated.later)


if __name__ == "__main__":
    main()
