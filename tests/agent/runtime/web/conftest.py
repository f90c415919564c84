"""The real agent and web server on a simulated PLC. The method is plain: above 10 is a fault, and 1 is expected."""

import asyncio
import contextlib
import http.client
import json
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from agent.config.schema import Config, Section, Tag
from agent.config.wiring import Endpoint, Point
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles, State, Verdicts
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from agent.runtime.agent import Agent
from agent.runtime.web.routes import serving_web
from agent.runtime.web.stories import Stories
from agent.simulation.clock import SteppedClock
from agent.simulation.plc import SimulatedPlc
from drivers.protocols import PROTOCOLS
from tests.agent.methods.stub import stub_method

MODBUS = PROTOCOLS["modbus"]


@dataclass(frozen=True)
class LimitDesign:
    roles: Roles
    shape = "limit"

    @property
    def suspects(self):
        return self.roles.tags


class LimitDiagnoser:
    def __init__(self, designs):
        self.designs = designs

    def save(self, section):
        return {}

    def step(self, sample):
        values, bad = sample.values, np.isnan(sample.values)
        diagnoses = {
            row: (Diagnosis(self.designs[row].suspects, (0.9,), Certainty.DEFINITE, Kind.BIAS, 0, value - 1, 0.5, 1.0),)
            for row, value in enumerate(values[:, 0].tolist())
            if value > 10
        }
        state = np.where(bad[:, 0], State.NO_DATA, State.OK).astype(np.int8)
        state[list(diagnoses)] = State.FAULT
        never = np.zeros_like(bad)
        return Verdicts(state, diagnoses, values[:, 0] / 10, np.ones_like(values), bad, never, never[:, 0])


class Site:
    """Each section has one tag. The agent has a thread of its own, since the browser's client needs the main one."""

    def __init__(self, loop):
        self.loop, self.clock = loop, SteppedClock(1_700_000_000.0)
        self.plc_stack, self.web = contextlib.AsyncExitStack(), contextlib.ExitStack()
        self.task = None

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(30)

    def start(self, tag_of, folder):
        """The last section reads the PLC's second register, and all others its first."""
        self.plc = SimulatedPlc("modbus", 0, "plc", ("A", "B"), {})
        self.call(self.plc_stack.enter_async_context(self.plc.serving()))
        tags, sections = {}, {}
        for index, (name, tag) in enumerate(tag_of.items()):
            address = MODBUS.address.model_validate(self.plc.server.address("AB"[index == len(tag_of) - 1]))
            tags[tag] = Tag(tag, Point("plc", address), "bar")
            model = SectionModel(Roles((tag,)), 1.0, designs={"limit": LimitDesign(Roles((tag,)))})
            sections[name] = Section(name, 1.0, "limit", Path(), model, 0, 0)
        endpoints = {"plc": Endpoint("plc", MODBUS, MODBUS.settings.model_validate(self.plc.server.endpoint()))}
        self.config = Config(Path(), None, folder, endpoints, tags, sections)
        self.agent = Agent(self.config, self.clock)
        self.port = 0
        self.serve()
        self.url = f"http://127.0.0.1:{self.port}/"
        return self

    def serve(self):
        self.port = self.web.enter_context(
            serving_web(self.agent.feed, ("127.0.0.1", self.port), "", Stories(self.config.state_dir, None))
        )

    def cycle(self, *readings):
        async def once():
            if readings:
                await self.plc.publish(np.array(readings, dtype=float))
            self.task = self.task or asyncio.create_task(self.agent.run())
            await self.clock.advance_to(self.clock.now() + 1)
            await self.agent.settled()

        self.call(once())

    def stop_plc(self):
        self.call(self.plc_stack.aclose())

    def stop_cycles(self, then_s=0):
        async def stop():
            if self.task:
                self.task.cancel()
                await asyncio.wait([self.task])
            await self.clock.advance_to(self.clock.now() + then_s)

        self.call(stop())

    def get(self, path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=20)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def json(self, path):
        return json.loads(self.get(f"/api/v1/{path}")[1])


@pytest.fixture
def start_site(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "limit", stub_method(LimitDiagnoser))
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    site = Site(loop)
    yield lambda tag_of: site.start(tag_of, tmp_path)
    site.web.close()
    site.stop_cycles()
    site.agent.close()
    site.stop_plc()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()
