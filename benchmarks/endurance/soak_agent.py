"""The soak's agent: `plantwatch run` itself, on a clock that standard input advances.

Each line in is plant time in seconds. Each line out says what the agent did in that tick, once its writes are sent.
"""

import asyncio
import json
import os
import signal
import sys

import agent.runtime.clock
from agent.runtime.agent import Agent
from agent.simulation.clock import SteppedClock

_TURNS_TO_WAKE = 5  # of the event loop, for the schedule to start its cycles


async def follow(running, clock):
    cycles, transitions = [], []
    running.feed.observers.append(
        lambda before, after: cycles.append((after.samples - before.samples) * len(after.values))
    )
    running.feed.follow(transitions.append)
    ticks = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(ticks), sys.stdin)
    async for line in ticks:
        await clock.advance_to(float(line))
        for _ in range(_TURNS_TO_WAKE):
            await asyncio.sleep(0)
        await running.settled()
        reply = {
            "cycles": sum(cycles),
            "sections": len(running.feed.snapshot.places),
            "up": all(link.up for link in running.links.values()),
            "transitions": [[each.sequence, each.time, each.section, each.name] for each in transitions],
        }
        cycles.clear()
        transitions.clear()
        print(json.dumps(reply), flush=True)
    os.kill(os.getpid(), signal.SIGTERM)  # standard input has closed, so the soak has ended


def main(config, epoch, start_s):
    clock = SteppedClock(epoch)
    run = Agent.run
    asyncio.run(clock.advance_to(start_s))  # monotonic time runs on through a restart

    async def run_in_step(self):
        following = asyncio.create_task(follow(self, clock))
        try:
            await run(self)
        finally:
            following.cancel()

    agent.runtime.clock.Clock = lambda: clock
    Agent.run = run_in_step
    from agent.cli.run import command  # only now, so that it takes this clock

    command([config])


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))
