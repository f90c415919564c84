"""The soak's agent: `plantwatch run` itself, on a clock that standard input advances.

Each line in is plant time in seconds. Each line out says what the agent did in that tick, once its writes are sent.
"""

import asyncio
import json
import os
import signal
import sys

import agent.runtime.cycle.clock
from agent.runtime.agent import Agent

_TURNS_TO_WAKE = 5  # of the event loop, for the schedule to start its cycles


async def follow(running, clock):
    cycles, transitions = [], []
    running.observers.append(lambda _wall, sections, _shown: cycles.append(len(sections)))
    running.entry_observers.append(transitions.append)
    ticks = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(ticks), sys.stdin)
    async for line in ticks:
        await clock.advance_to(float(line))
        for _ in range(_TURNS_TO_WAKE):
            await asyncio.sleep(0)
        await running.settled()
        reply = {
            "cycles": sum(cycles),
            "sections": sum(len(group.sections) for group in running.groups),
            "up": all(link.up for link in running.links.values()),
            "transitions": [[each.id, each.time, each.section, each.event] for each in transitions],
        }
        cycles.clear()
        transitions.clear()
        print(json.dumps(reply), flush=True)
    os.kill(os.getpid(), signal.SIGTERM)  # standard input has closed, so the soak has ended


def main(config, epoch, start_s):
    clock = agent.runtime.cycle.clock.SteppedClock(epoch)
    run = Agent.run
    asyncio.run(clock.advance_to(start_s))  # monotonic time runs on through a restart

    async def run_in_step(self):
        following = asyncio.create_task(follow(self, clock))
        try:
            await run(self)
        finally:
            following.cancel()

    agent.runtime.cycle.clock.SystemClock = lambda: clock
    Agent.run = run_in_step
    from agent.cli.run import command  # only now, so that it takes this clock

    command([config])


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))
