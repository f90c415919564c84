"""The real agent and web server on a simulated PLC.

The method is plain. A section's first tag should read `TRUTH`, and is in fault more than 9 above that. Each tag's
offset is its reading less `TRUTH`.
"""

import asyncio
import contextlib
import functools
import http.client
import json
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from agent.config import passwords
from agent.config.page_keys import MetricsKeys
from agent.config.schema import Config, Section, Tag
from agent.config.wiring import Endpoint, Point
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles, State, TagHealth, Verdicts
from agent.diagnosis.model import SectionModel
from agent.methods.table import METHODS
from agent.runtime.agent import Agent
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.store.history.store import HistoryStore
from agent.runtime.web.routes import Served, serving_web
from agent.simulation.clock import SteppedClock
from agent.simulation.plc import SimulatedPlc
from drivers.protocols import PROTOCOLS
from tests.agent.methods.stub import stub_method

MODBUS = PROTOCOLS["modbus"]
TRUTH = 1.0
PASSWORD = "correct horse"


@dataclass(frozen=True)
class LimitDesign:
    roles: Roles
    shape = "limit"

    @property
    def suspects(self):
        return self.roles.tags


class LimitDiagnoser:
    truth = TRUTH

    def __init__(self, designs):
        self.designs = designs

    def save(self, section):
        return {}

    def restore(self, *_):
        pass

    recall = restore

    def health(self, section):
        offset = self.values[section] - self.truth
        error = np.where(np.isnan(offset), np.nan, 0.1)
        return TagHealth(offset, error, offset, error, self.values[section], np.zeros(len(offset), bool))

    def step(self, sample):
        self.values = values = sample.values
        bad, truth = np.isnan(values), self.truth
        diagnoses = {
            row: (
                Diagnosis(
                    self.designs[row].suspects[:1], (0.9,), Certainty.DEFINITE, Kind.BIAS, 0, value - truth, 0.5, truth
                ),
            )
            for row, value in enumerate(values[:, 0].tolist())
            if value > truth + 9
        }
        state = np.where(bad[:, 0], State.NO_DATA, State.OK).astype(np.int8)
        state[list(diagnoses)] = State.FAULT
        never = np.zeros_like(bad)
        return Verdicts(state, diagnoses, values[:, 0] / 10, np.full_like(values, truth), bad, never, never[:, 0])


class Site:
    """The agent has a thread of its own, since the browser's client needs the main one."""

    def __init__(self, loop):
        self.loop, self.clock = loop, SteppedClock(1_700_000_000.0)
        self.plc_stack, self.web = contextlib.AsyncExitStack(), contextlib.ExitStack()
        self.task = None

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(30)

    def start(self, tags_of, folder, *, period_s=1.0, tolerance=None, public_url="", **page):
        """The last section's first tag reads the PLC's second register, and any other's its first.

        Further tags read its third. `page` has keys of `metrics`.
        """
        self.plc, self.period_s = SimulatedPlc("modbus", 0, "plc", ("A", "B", "C"), {}), period_s
        self.call(self.plc_stack.enter_async_context(self.plc.serving()))
        tags, sections = {}, {}
        for index, (name, own) in enumerate(tags_of.items()):
            roles = Roles((own,) if isinstance(own, str) else own)
            for tag, register in zip(roles.tags, "AB"[index == len(tags_of) - 1] + "C" * 20, strict=False):
                point = Point("plc", MODBUS.address.model_validate(self.plc.server.address(register)))
                tags[tag] = Tag(tag, point, "bar", tolerance=tolerance, description=f"Pressure of the {name}")
            model = SectionModel(roles, period_s, designs={"limit": LimitDesign(roles)})
            sections[name] = Section(name, period_s, "limit", Path(), model, 0, 0)
        endpoints = {"plc": Endpoint("plc", MODBUS, MODBUS.settings.model_validate(self.plc.server.endpoint()))}
        self.config = Config(Path(), None, folder, endpoints, tags, sections, public_url=public_url)
        self.configure(**page)
        self.agent, self.port = Agent(self.config, self.clock), 0
        self.serve()
        self.url = f"http://127.0.0.1:{self.port}/"
        return self

    def configure(self, **page):
        keys = MetricsKeys.model_validate({"public_url": self.config.public_url or None, **page})
        self.config = replace(self.config, page=keys)

    def serve(self):
        async def on_its_loop():
            agent, store = self.agent, HistoryStore(self.config.state_dir, 10**8)
            self.recorder = self.web.enter_context(contextlib.closing(HistoryRecorder(agent.feed, store)))
            served = Served(agent.feed, agent.submit, lambda: self.config, self.clock.now, self.recorder)
            return self.web.enter_context(serving_web(served, ("127.0.0.1", self.port), ""))

        self.port = self.call(on_its_loop())

    def restart(self):
        self.web.close()
        self.stop_cycles()
        self.agent.close()
        self.agent, self.task = Agent(self.config, self.clock), None
        self.serve()

    def cycle(self, *readings, times=1):
        async def once():
            if readings:
                await self.plc.publish(np.array([*readings, TRUTH][:3], dtype=float))
            self.task = self.task or asyncio.create_task(self.agent.run())
            for _ in range(times):
                await self.clock.advance_to(self.clock.now() + self.period_s)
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

    def request(self, method, path, body=None, headers=(), source="127.0.0.1", tls=None):
        kind = functools.partial(http.client.HTTPSConnection, context=tls) if tls else http.client.HTTPConnection
        with contextlib.closing(kind("127.0.0.1", self.port, timeout=20, source_address=(source, 0))) as connection:
            connection.request(method, path, body, {name: text for name, text in dict(headers).items() if text})
            response = connection.getresponse()
            return response.status, response.read().decode()

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, action, fields, session="", headers=(), **options):
        """As the page sends it, but for `headers`."""
        usual = {"Origin": self.url.rstrip("/"), "Content-Type": "application/json", "X-Plantwatch-Session": session}
        body = fields if isinstance(fields, bytes) else json.dumps(fields)
        return self.request("POST", f"/page/{action}", body, usual | dict(headers), **options)

    def log_in(self, name="ann", **options):
        status, text = self.post("log-in", {"name": name, "password": PASSWORD}, **options)
        assert status == 200, text
        return json.loads(text)["session"]

    def page(self, query="", **options):
        return json.loads(self.get(f"/page/screen?{query}", **options)[1])

    def panels(self, query=""):
        return {each["key"]: each for each in self.page(query)["screen"]["panels"]}

    def headline(self):
        return [(each["text"], each["tone"]) for each in self.page()["headline"]]

    def json(self, path):
        return json.loads(self.get(f"/api/v1/{path}")[1])


@pytest.fixture
def start_site(monkeypatch, tmp_path):
    monkeypatch.setitem(METHODS, "limit", stub_method(LimitDiagnoser, keeps_offsets=True))
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    site = Site(loop)
    yield lambda tags_of, **options: site.start(tags_of, tmp_path, **options)
    site.web.close()
    site.stop_cycles()
    site.agent.close()
    site.stop_plc()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


@pytest.fixture
def users(monkeypatch):
    """Their passwords are quick to check."""
    monkeypatch.setattr(passwords, "_COST", (10, 1, 1))
    monkeypatch.setattr(passwords, "NOBODY", passwords.hashed("nobody's"))
    roles = {"ann": ["operator", "technician"], "olga": "operator", "tom": "technician"}
    return {name: {"password_hash": passwords.hashed(PASSWORD), "roles": each} for name, each in roles.items()}


@pytest.fixture
def zone():
    """The site starts at 23:13:20 in this one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1")
        time.tzset()
        yield
    time.tzset()
