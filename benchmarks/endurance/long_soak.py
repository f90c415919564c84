"""The soak's long mode: one section for a million ticks of injected time, between PLCs in memory.

Faults, outages, reloads, commands, refused writes and stops of the PLC come in random order. After each tick it checks
four promises: no flag on a sound plant, no `ok` while blind, no alarm lost, and no write outside `write`. Resident
memory is compared between the second tenth of the run and the last. tests/agent/runtime/test_promises.py checks the
same promises with kills and restarts too.
"""

import logging
import os
import random
import statistics
from pathlib import Path

from agent.cli.process import configure_logging
from agent.runtime.outputs.logs import log_changes
from agent.runtime.outputs.metrics import Exposition
from benchmarks.endurance.memory_site import BUTTONS, HEALTH, MemorySite, Variant

METHODS = ("kalman",)
MEASURED_EVERY = 1000  # ticks


class RecordingSite(MemorySite):
    """Records a broken promise and goes on, where `MemorySite` raises."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.broken = []

    async def tick(self):
        try:
            await super().tick()
        except AssertionError as error:
            self.broken.append((str(error), self.counts["ticks"]))


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


async def long_soak(folder, ticks, seed):
    """What happened, the broken promises, and the resident megabytes in the second and the last tenth of the run."""
    configure_logging(logging.ERROR)
    rng = random.Random(seed)
    memory = []
    variants = [Variant(without, METHODS) for without in ("", "D")]

    async def run(count):
        for _ in range(count):
            await site.tick()
            if site.counts["ticks"] % MEASURED_EVERY == 0:
                metrics.text()
                memory.append(resident_mb())

    async with RecordingSite(folder, variants[0]) as site:
        metrics = Exposition(site.agent.feed)
        site.agent.feed.observers.append(log_changes)
        while site.counts["ticks"] < ticks:
            await run(rng.randrange(100, 1500))
            site.fail(rng.choice("ABC") if rng.random() < 0.5 else None)
            await run(40)
            match rng.randrange(5):
                case 0:
                    await site.connect(up=False)
                    await run(rng.randrange(1, 50))
                    await site.connect(up=True)
                case 1:
                    await site.reload(rng.choice(variants))
                case 2:
                    site.plc.refused.add(100 + HEALTH)
                case 3:
                    site.repeating = 1
                case _:
                    await site.press(rng.choice(sorted(BUTTONS.keys() - {"suspend"})))
            await run(rng.randrange(1, 50))
            site.plc.refused.clear()
            site.repeating = 0
            site.fail(None)
    tenth = max(len(memory) // 10, 1)
    early, late = statistics.median(memory[tenth : 2 * tenth]), statistics.median(memory[-tenth:])
    return site.counts, site.broken, (early, late)
