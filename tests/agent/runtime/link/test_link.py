"""The link against a scripted driver, on an event loop whose time jumps instead of passing."""

import asyncio
import selectors

import numpy as np
import pytest
from structlog.testing import capture_logs

from agent.runtime.link import link as link_module
from agent.runtime.link.link import Link, ReadList
from drivers.casting import Count
from drivers.interface import LinkError, Readings, Settings

TIMEOUT_S = Settings(url="").timeout
TAGS = ReadList(("T",), ("t",))


class JumpingLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self.now = 0.0
        selector = selectors.SelectSelector()
        selector.select = self._jump
        super().__init__(selector)

    def _jump(self, timeout):
        assert timeout is not None, "deadlock"
        self.now += timeout
        return []

    def time(self):
        return self.now


class Device:
    """A call made while `silent` is lost for good. Closing then hangs too."""

    def __init__(self, **script):
        self.silent = self.refusing = False
        self.answers_per_connection = float("inf")
        self.ignored = None
        self.latency_s = 0.02
        self.connections, self.written = 0, []
        vars(self).update(script)

    async def _exchange(self, lost=False):
        lost |= self.silent
        await asyncio.sleep(TIMEOUT_S if lost else self.latency_s)
        self.left -= 1
        if lost or self.refusing or self.left < 0:
            raise LinkError("gone")

    async def connect(self):
        self.connections += 1
        self.left = self.answers_per_connection + 1
        await self._exchange()

    async def read(self, addresses, period_s):
        await self._exchange()
        return Readings.screened(np.ones(1), {})

    def joins_writes(self):
        return False

    async def write(self, items):
        for item in items:
            await self._exchange(lost=item[0] == self.ignored)
            self.written.append(item)
        return {}

    async def close(self):
        await asyncio.sleep(2 if self.silent else 0)


def play(device, scenario):
    async def main():
        link = Link("plc", lambda: device)
        task = asyncio.create_task(link.run())
        result = await scenario(link)
        assert not task.done()
        return result

    with asyncio.Runner(loop_factory=JumpingLoop) as runner:
        return runner.run(main())


async def poll(link, cycles, period_s=1.0):
    """Whether each cycle had its value in time."""
    served = []
    for cycle in range(cycles):
        answer = link.read(TAGS)
        link.beat([("beat", Count(cycle))])
        await asyncio.sleep(0.8 * period_s)
        served.append(answer.done() and answer.result()[0] == 1)
        await asyncio.sleep(0.2 * period_s)
    return served


@pytest.mark.parametrize("fault", ["silent", "refusing"])
def test_values_and_flags_are_back_within_five_seconds_whenever_the_link_returns(fault, monkeypatch):
    monkeypatch.setattr(link_module.random, "uniform", max)
    for outage_s in np.arange(1.05, 20, 0.1):
        device = Device()

        async def scenario(link, device=device, outage_s=outage_s):
            polling = asyncio.create_task(poll(link, 30))
            await asyncio.sleep(1.5)
            setattr(device, fault, True)
            link.write([("flag", 0.0)])
            await asyncio.sleep(outage_s)
            link.write([("flag", 1.0)])
            setattr(device, fault, False)
            device.written.clear()
            await asyncio.sleep(5)
            assert {value for address, value in device.written if address == "flag"} == {1}
            assert all((await polling)[int(1.5 + outage_s + 4.9) :])

        play(device, scenario)


def test_a_server_that_answers_once_and_drops_causes_no_hot_loop_and_no_flood():
    device = Device(answers_per_connection=1)

    async def scenario(link):
        link.write([("a", 1), ("b", 1)])
        await poll(link, 300)

    with capture_logs() as lines:
        play(device, scenario)
    assert device.connections <= 300 / 1.5 + 5  # the shortest full back-off, and the climb to it
    assert len(lines) <= 6


def test_flapping_is_logged_once_and_so_is_its_end():
    device = Device()

    async def scenario(link):
        for _ in range(40):
            await poll(link, 5)
            device.refusing = not device.refusing
        await poll(link, 70)

    with capture_logs() as lines:
        play(device, scenario)
    assert [line["event"].split()[1] for line in lines] == ["up", "down", "up", "down", "up", "flapping", "up"]


def test_slow_writes_do_not_starve_reads():
    device = Device(latency_s=0.1)

    async def scenario(link):
        link.write([(f"flag{i}", 1) for i in range(100)])
        return await poll(link, 20)

    assert all(play(device, scenario))
    assert sum(address != "beat" for address, _ in device.written) == 100


def test_a_write_that_is_never_answered_is_counted_and_stops_neither_reads_nor_other_flags():
    device = Device(ignored="a")

    async def scenario(link):
        link.write([("a", 1), ("b", 1)])
        assert all(await poll(link, 10, period_s=10))
        assert link.writes.failures > 0

    with capture_logs() as lines:
        play(device, scenario)
    assert ("b", 1) in device.written
    assert [line["address"] for line in lines if line["event"] == "write unanswered"] == ["a"]


def test_a_link_whose_only_write_is_lost_settles_as_down():
    async def scenario(link):
        link.write([("a", 1)])
        await asyncio.wait_for(link.settled(), 2 * TIMEOUT_S)
        return link.up

    assert play(Device(ignored="a"), scenario) is False
