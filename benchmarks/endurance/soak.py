"""A long run of the agent through faults, link cuts, reloads and kills.

Run from the checkout, on Linux: python -m benchmarks.endurance.soak [--long] [--ticks N] [--seed N] [--keep FOLDER]

`plantwatch run` runs in a process of its own, with the default diagnoser, state and journal. Only its clock is
replaced: a tick of 10 s follows as soon as the last one's writes are sent.

Twelve simulated exchangers, with set-point changes, are served over OPC UA and Modbus TCP on loopback, behind a proxy
that drops, delays, stalls, truncates or resets. Eight have one section each, and a bias or a broken lead for 120 ticks
in about 300. A second client reads their flags after every tick. Four are sound, and have 200 sections each. Two
reloads in three add or remove a section, and the third is a bad config. Kills are SIGKILL, within a tick or just after
a transition, and all fall in the first half. The seed fixes the plants and the plan, but not the exact timing.

The run fails if a fault is not flagged and journalled, or raises a second alarm; if a standing flag is written to zero
or sticks; if a journal entry is lost or doubled; or if a false alarm comes within 60 ticks of a cut, reload or kill.
It also fails if memory or descriptors grow by 5%, between the medians of the first and last tenth of the second half.

Sections on one exchanger see the same readings, so this tests the runtime and says little of the false-alarm rate. It
has no metrics scrape, operator or own OPC UA server, and would miss a flag that fell and rose again within one tick.
For `--long`, see long_soak.py.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE

from agent.runtime.store.journal_file import read_journal
from agent.simulation.examples import example_model
from benchmarks.endurance.long_soak import long_soak
from benchmarks.endurance.soak_findings import flag_findings, journal_findings
from benchmarks.endurance.soak_site import EPOCH, PERIOD_S, Site
from plants.catalogue import PLANTS
from tests.peers.proxy import FAULTS

PATIENCE_S = 60.0
LONG_TICKS = 1_000_000
MOST_GROWTH = 0.05
KILL_SHARE = 0.4  # of the run; growth is measured over the second half


@dataclass(frozen=True)
class Plan:
    faulty: tuple[int, ...] = (1,) * 8  # sections on each exchanger that has faults
    sound: tuple[int, ...] = (200,) * 4
    ticks: int = 1400
    kills: int = 3
    cuts: int = 5
    reloads: int = 6
    seed: int = 1


@dataclass(frozen=True)
class Result:
    counts: Counter
    findings: dict[str, list[tuple[str, int]]]
    usage: dict[str, tuple[float, float]]  # early and late in the second half


class AgentProcess:
    def __init__(self, config):
        self._config = config
        self.process = None

    async def start(self, tick):
        module = "benchmarks.endurance.soak_agent"
        command = [sys.executable, "-m", module, self._config, str(EPOCH), str(tick * PERIOD_S)]
        with self._config.with_name("agent.log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                *command,
                cwd=Path(__file__).parents[2],
                env={"OPENBLAS_NUM_THREADS": "1", "PATH": os.defpath},
                stdin=PIPE,
                stdout=PIPE,
                stderr=log,
                limit=2**24,
            )

    def begin(self, tick):
        self.process.stdin.write(f"{tick * PERIOD_S}\n".encode())

    async def reply(self):
        line = await asyncio.wait_for(self.process.stdout.readline(), PATIENCE_S)
        if not line:
            raise RuntimeError(f"The agent died:\n{self._config.with_name('agent.log').read_text()[-3000:]}")
        return json.loads(line)

    async def end(self, number=signal.SIGKILL):
        if self.process and self.process.returncode is None:
            self.process.send_signal(number)
            await asyncio.wait_for(self.process.wait(), PATIENCE_S)
            self.process.stdin.close()

    def usage(self):
        folder = Path("/proc", str(self.process.pid))
        pages = int((folder / "statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6, len(list((folder / "fd").iterdir()))


class Soak:
    def __init__(self, folder, model, plan):
        self.plan = plan
        self.random = random.Random(plan.seed)
        self.site = Site(folder, model, self.random, faulty=plan.faulty, sound=plan.sound, ticks=plan.ticks)
        self.agent = AgentProcess(self.site.config)
        self.counts = Counter(
            sections=sum(plan.faulty + plan.sound), faults=sum(len(u.starts) for u in self.site.units)
        )
        self.raised = []  # by tick, the flags that were up
        self.announced = []  # the transitions that the agent reported
        self.troubles = set()  # the ticks of cuts, reloads and kills
        self.usage = []
        self._spare = False
        self._cuts = zip(itertools.cycle(FAULTS), itertools.cycle(("modbus", "opcua")))

    @property
    def tick(self):
        return len(self.raised)

    async def run(self):
        plan = self.plan
        events = [
            (round(100 + (span - 100) * (index + self.random.random()) / count), event)
            for event, count, span in (
                (self._kill, plan.kills, KILL_SHARE * plan.ticks),
                (self._cut, plan.cuts, plan.ticks - 100),
                (self._reload, plan.reloads, plan.ticks - 100),
            )
            for index in range(count)
        ]
        async with contextlib.AsyncExitStack() as stack:
            await self.site.start(stack)
            stack.push_async_callback(self.agent.end)
            await self._start()
            for due, event in sorted(events, key=lambda each: each[0]):
                await self._steps(due - self.tick)
                began = self.tick
                await event()
                self.troubles.update(range(began, self.tick + 1))
            await self._steps(plan.ticks - self.tick)
            await self.agent.end(signal.SIGTERM)
        return self._result()

    async def _start(self):
        self.site.configure(spare=self._spare)
        await self.site.publish_next()
        await self.agent.start(self.tick)
        await self._cycle()

    async def _cycle(self):
        self.agent.begin(self.tick)
        reply = await self.agent.reply()
        self.counts["cycles"] += reply["cycles"]
        self.announced += reply["transitions"]
        if self.tick >= self.plan.ticks / 2 and self.tick % 5 == 0:
            self.usage.append(self.agent.usage())
        self.raised.append(await self.site.raised_flags())
        return reply

    async def _step(self):
        await self.site.publish_next()
        return await self._cycle()

    async def _steps(self, count):
        for _ in range(count):
            await self._step()

    async def _step_until(self, done):
        """Slowly, since reconnecting and loading a config take real time."""
        async with asyncio.timeout(PATIENCE_S):
            for pause_s in itertools.count(0.1, 0.1):
                await asyncio.sleep(pause_s)
                if done(await self._step()):
                    return

    async def _kill(self):
        """Every other kill comes straight after a transition, while it is being saved. The rest fall within a tick."""
        self.counts["kills"] += 1
        if self.counts["kills"] % 2:
            for _ in range(60):
                if (await self._step())["transitions"]:
                    break
        await self.site.publish_next()
        if not self.counts["kills"] % 2:
            self.agent.begin(self.tick)
            await asyncio.sleep(self.random.uniform(0, 0.01))
        await self.agent.end()
        self.raised.append(await self.site.raised_flags())
        for _ in range(self.random.choice((0, 2, 6, 40))):
            await self.site.publish_next()
            self.raised.append(await self.site.raised_flags())
        await self._start()

    async def _cut(self):
        self.counts["cuts"] += 1
        fault, protocol = next(self._cuts)
        self.site.proxies[protocol].set(fault)
        await self._steps(self.random.randint(1, 15))
        self.site.proxies[protocol].set(None)
        await self._step_until(lambda reply: reply["up"])

    async def _reload(self):
        """Two in three add or remove a section, and wait until the agent has followed. The third is a bad config."""
        self.counts["reloads"] += 1
        broken = self.counts["reloads"] % 3 == 0
        self._spare ^= not broken
        self.site.configure(spare=self._spare, broken=broken)
        self.agent.process.send_signal(signal.SIGHUP)
        await self._step_until(lambda reply: reply["sections"] == self.counts["sections"] + self._spare)

    def _result(self):
        journal = list(read_journal(self.site.config.with_name("state"), None, None))
        self.counts.update({"ticks": self.tick, "journal entries": len(journal)})
        findings = flag_findings(self.site.units, self.raised)
        findings |= journal_findings(self.site.units, journal, self.announced, self.troubles)
        share = max(1, len(self.usage) // 10)
        usage = {
            name: (statistics.median(series[:share]), statistics.median(series[-share:]))
            for name, series in zip(("resident MB", "descriptors"), zip(*self.usage, strict=True), strict=True)
        }
        return Result(self.counts, findings, usage)


def main():
    summary_and_usage = "\n\n".join(__doc__.split("\n\n")[:2])
    parser = argparse.ArgumentParser(description=summary_and_usage)
    parser.add_argument("--long", action="store_true", help=f"{LONG_TICKS:,} ticks of one section, without sockets")
    parser.add_argument("--ticks", type=int, help="cuts, reloads and kills grow in proportion")
    parser.add_argument("--seed", type=int, default=Plan.seed)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the config, log and state")
    options = parser.parse_args()
    options.ticks = options.ticks or (LONG_TICKS if options.long else Plan.ticks)
    if options.ticks < (least := 2000 if options.long else 600):
        parser.error(f"--ticks must be at least {least}")
    events = {key: round(getattr(Plan, key) * options.ticks / Plan.ticks) for key in ("kills", "cuts", "reloads")}
    plan = Plan(ticks=options.ticks, seed=options.seed, **events)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch, "soak")).resolve()
        folder.mkdir(parents=True)
        if options.long:
            counts, broken, memory = asyncio.run(long_soak(folder, plan.ticks, plan.seed))
            result = Result(counts, {"ticks with a broken promise": broken}, {"resident MB": memory})
        else:
            result = asyncio.run(Soak(folder, example_model(PLANTS["exchanger"]()), plan).run())
    totals = [f"{count:,} {name}" for name, count in result.counts.items()]
    print(*totals, f"{time.monotonic() - began:.0f} s", sep=", ")
    for name, found in result.findings.items():
        print(f"{name}: {len(found)}", *(f"{place}@{tick}" for place, tick in found[:50]))
    for name, (early, late) in result.usage.items():
        print(f"{name}: {early:.1f} to {late:.1f} ({late / early - 1:+.1%})")
    grown = any(late >= early * (1 + MOST_GROWTH) for early, late in result.usage.values())
    return grown or any(found for name, found in result.findings.items() if name != "other false alarms")


if __name__ == "__main__":
    sys.exit(main())
