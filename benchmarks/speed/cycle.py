"""CPU for one cycle of the whole monitor on 1,000 sections, beside a loop of as many filterpy filters.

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
from agent.monitor.events import Moment
from agent.monitor.site import Monitor
from benchmarks.speed.floor import products_s
from benchmarks.speed.given import exchanger, solar
from benchmarks.speed.peer import filterpy_loop_s, spread

SECTIONS, PERIOD_S = 1000, 1.0
CYCLES, REPEATS = 64, 3  # all that is done by turns comes round in so many cycles
STANDS_AFTER = 192  # cycles


def report(given, sections, case, peer_readings):
    """Each section has its own model, and its own stretch of the record."""
    monitor = Monitor.of(sections, {})
    (group,) = monitor.groups
    gap_free = np.flatnonzero(np.convolve(np.isnan(given.later).any(axis=1), np.ones(600), "valid") == 0)
    starts, column = gap_free[: 8 * SECTIONS : 8], given.roles.tags.index(given.suspect)
    gc.freeze()  # as `run` does

    def cycles(count, change=0.0):
        seconds = []
        for _ in range(count):
            clock = group.snapshot.samples
            values = given.later[starts + clock]
            values[:, column] += change
            began = time.process_time()
            group.step(values, Moment(clock * PERIOD_S, clock * PERIOD_S))
            monitor.take_changes()
            seconds.append(time.process_time() - began)
        return seconds

    def beside_the_peer():
        """They take turns, since the machine's speed wanders."""
        turns = [(cycles(8, change), filterpy_loop_s(peer_readings[:2], SECTIONS) / 2) for _ in range(CYCLES // 8)]
        ours, peer = map(np.array, zip(*turns, strict=True))
        return ours.mean(), ours.max(), peer.mean()

    cycles(CYCLES)
    change = {"sound": 0.0, "one tag bad": np.nan, "in fault": given.bias}[case]
    first = cycles(STANDS_AFTER if case == "in fault" else 8, change)
    ours, longest, peer = np.transpose([beside_the_peer() for _ in range(REPEATS)])
    print(
        f"  {case} ({np.mean(group.snapshot.shown.state == State.FAULT.value):.0%} in alarm): {spread(ours * 1e3)} ms, "
        f"the longest {longest.max() * 1e3:.0f} ms; the loop {spread(peer * 1e3)} ms: {spread(peer / ours)} times its "
        f"speed. The first {len(first)}: {np.mean(first) * 1e3:.0f} ms, the longest {max(first) * 1e3:.0f} ms.",
        flush=True,
    )


def main():
    simulated = None
    for make in (lambda: exchanger(10_000), solar):
        given = make()
        simulated, design = simulated or given, given.model.designs["kalman"]
        sections = [Section(f"s{n}", PERIOD_S, "kalman", Path(), given.unit(n, PERIOD_S)) for n in range(SECTIONS)]
        floor = products_s(design, SECTIONS, 1)
        print(f"  regimes: {len(design.regimes.count)}; the bare products of one cycle take {floor * 1e3:.1f} ms")
        for case in ("sound", "one tag bad", "in fault"):
            report(given, sections, case, simulated.later)


if __name__ == "__main__":
    main()
