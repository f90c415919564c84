"""A simulated PLC and the real agent on one loopback socket, advanced a sample at a time."""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from pathlib import Path

import yaml

from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.config.schema import Config
from agent.diagnosis.interface import Array
from agent.diagnosis.model import SectionModel
from agent.durations import format_duration
from agent.methods.table import DEFAULT_METHOD
from agent.runtime.agent import Agent
from agent.runtime.feed import Observer
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.store.history.store import HistoryStore
from agent.simulation.clock import SteppedClock
from agent.simulation.plc import SimulatedPlc
from drivers.interface import Driver


class Rig:
    """The agent keeps its own schedule on a stepped clock, so it sees each sample once, at any speed."""

    def __init__(
        self, plc: SimulatedPlc, config: Config, panel: Driver, observers: Sequence[Observer], epoch: float
    ) -> None:
        self.section = config.sections[plc.section]
        self._plc = plc
        self._panel = panel
        self._clock = SteppedClock(epoch)
        self._config = config
        self._agent = Agent(config, self._clock)
        self._agent.feed.observers += observers
        self._running: asyncio.Task[None] | None = None
        self._samples = 0

    @contextlib.contextmanager
    def serving_web(self, listen: tuple[str, int]) -> Iterator[int]:
        """The status page and the metrics, with a history for the alarms' stories. Gives the port."""
        from agent.runtime.web.routes import Served, serving_web

        agent, config = self._agent, self._config
        with contextlib.closing(
            HistoryRecorder(agent.feed, HistoryStore(config.state_dir, config.history_budget))
        ) as kept:
            served = Served(agent.feed, agent.submit, lambda: config, self._clock.now, kept)
            with serving_web(served, listen, "--listen") as port:
                yield port

    async def step(self, readings: Array) -> None:
        """Returns when the agent has read this sample and written its verdict back."""
        await self._plc.publish(readings)
        self._running = self._running or asyncio.create_task(self._agent.run())
        await self._clock.advance_to(self._samples * self.section.period_s)
        await self._agent.settled()
        if self._running.done():
            self._running.result()
        self._samples += 1

    async def read_back(self, names: Sequence[str]) -> dict[str, float]:
        """Served tags as an operator's panel sees them: over a connection of its own."""
        address = self._plc.protocol.address.model_validate
        readings = await self._panel.read(tuple(address(self._plc.server.address(name)) for name in names))
        return dict(zip(names, readings.values.tolist(), strict=True))

    async def stop(self) -> None:
        if self._running:
            self._running.cancel()
            await asyncio.wait([self._running])
        self._agent.close()


@contextlib.asynccontextmanager
async def rig_for(
    plc: SimulatedPlc,
    model: SectionModel,
    ranges: Mapping[str, tuple[float, float]],
    observers: Sequence[Observer] = (),
    epoch: float = 0.0,
    method: str = DEFAULT_METHOD,
) -> AsyncIterator[Rig]:
    """Starts the server, and configures the agent from files, as a user would. Plant time starts at `epoch`."""
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(plc.serving())
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="plantwatch-")))
        config = _configure(folder, plc, model, ranges, method)
        panel = plc.protocol.client(plc.protocol.settings.model_validate(plc.server.endpoint()))
        stack.push_async_callback(panel.close)
        await panel.connect()
        rig = Rig(plc, config, panel, observers, epoch)
        stack.push_async_callback(rig.stop)
        yield rig


def _configure(
    folder: Path, plc: SimulatedPlc, model: SectionModel, ranges: Mapping[str, tuple[float, float]], method: str
) -> Config:
    document = {"version": 1, **plc.config(ranges)}
    document["sections"][plc.section].update(period=format_duration(model.period_s), model="model.json", method=method)
    save_model(folder / "model.json", model)
    (path := folder / "plantwatch.yaml").write_text(yaml.safe_dump(document), encoding="utf-8")
    return load_config(path)
