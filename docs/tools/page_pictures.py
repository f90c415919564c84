"""Pictures of the status page, on a simulated site of 500 instruments that has run for three months. Needs Chromium.

python -m docs.tools.page_pictures           renews those in the manual
python -m docs.tools.page_pictures FOLDER    draws every screen, at a desk's size and a phone's, and the printed page
"""

import asyncio
import contextlib
import logging
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import yaml
from playwright.async_api import Browser, Page, async_playwright

from agent.cli.process import configure_logging
from agent.commission.fitting import fit_model
from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.config.passwords import hashed
from agent.diagnosis.interface import Roles
from agent.monitor.findings import Finding, Outcome
from agent.runtime.agent import Agent
from agent.runtime.inputs.commands import EnterFinding
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.store.history.store import HistoryStore
from agent.runtime.web.routes import Served, serving_web
from agent.simulation.clock import SteppedClock
from agent.simulation.plc import SimulatedPlc
from docs.example_site import INSTRUMENTS, simulate
from docs.tools.pictures import CHROMIUM_FLAGS, IMAGES

PERIOD_S, SAMPLES, START = 3 * 3600, 720, 1_741_000_000.0
UNITS = [f"P{number:02}" for number in range(1, 26)]
SECTIONS = {  # outputs, then inputs
    "pump": ("FT01 PT01 PT02 PD01 PD02 IT01 JT01 FT03 FT04", "ST01 ZT02"),
    "cooler": ("FT02 TT02 TT03 TT06 TT04 DT01", "ZT01 TT01 TT05 FT01"),
}
NAMES = list(dict.fromkeys(" ".join(each for roles in SECTIONS.values() for each in roles).split()))
TAGS = [f"{unit}.{name}" for unit in UNITS for name in NAMES]
SIZES = {"desk": {"width": 1360, "height": 820}, "phone": {"width": 390, "height": 780}}
SCREENS = {
    "overview": "",
    "instrument": "tag=P07.TT02",
    "alarmed": "tag=P03.FT01",
    "unread": "tag=P12.PT01",
    "section": "section=P03.pump",
    "search": "search=outlet+p07",
    "instruments": "list=instruments",
    "history": "list=history",
    "missing": "section=P03.pump&raised=17",
}
PASSWORD = "for the pictures"


def write_site(folder: Path, plc: SimulatedPlc) -> Path:
    normal, config = simulate(1, 8000, 0), {"version": 1, **plc.config({}), "sections": {}}
    for kind, (outputs, inputs) in SECTIONS.items():
        values = np.hstack([normal[name] for name in f"{outputs} {inputs}".split()])
        named = Roles(tuple(f"Pnn.{each}" for each in outputs.split()), tuple(f"Pnn.{each}" for each in inputs.split()))
        save_model(shared := folder / "shared.json", fit_model(values, named, PERIOD_S)[0])
        for unit in UNITS:
            (folder / f"{unit}.{kind}.model.json").write_text(shared.read_text().replace("Pnn.", f"{unit}."))
            config["sections"][f"{unit}.{kind}"] = {"period": "3h"}
    for number, tag in enumerate(TAGS):
        unit, name = tag.split(".")
        service, measure, limits, tolerance, _ = INSTRUMENTS[name]
        about = {"description": f"{service}, {unit}", "asset": f"40-{1000 + number}"}
        config["tags"][tag] |= about | {"unit": measure, "range": list(limits), "tolerance": tolerance}
    config["metrics"] = {"users": {"ann": {"password_hash": hashed(PASSWORD)}}}
    (path := folder / "plantwatch.yaml").write_text(yaml.safe_dump(config))
    return path


def readings() -> np.ndarray:
    runs = [simulate(1, SAMPLES, seed) for seed in range(1, len(UNITS) + 1)]
    values = np.hstack([run[name] for run in runs for name in NAMES])
    day = np.arange(SAMPLES) * PERIOD_S / 86_400
    for tag, error in {
        "P03.FT01": 7.0 * (day > 86),
        "P07.TT02": 0.0075 * np.where(day <= 38, day, day - 38),
        "P15.TT06": -0.009 * day,
        "P21.PT02": 1.2 * ((day > 80) & (day < 86)),
        "P12.PT01": np.where(day > 89.5, np.nan, 0),
    }.items():
        values[:, TAGS.index(tag)] += error
    return values


@contextlib.asynccontextmanager
async def running_site(folder: Path):
    """Gives the page's address."""
    plc, clock = SimulatedPlc("modbus", 0, "site", TAGS, {}), SteppedClock(START)
    findings = {
        304: ("P07.TT02", Outcome.CORRECTED, 0.29, 0.0, "ann", "WO 5521"),
        650: ("P18.DT01", Outcome.OUT_OF_SERVICE, None, None, "ann", "Sent for repair"),
    }
    async with plc.serving(), contextlib.AsyncExitStack() as stack:
        config = load_config(write_site(folder, plc))
        agent = stack.enter_context(contextlib.closing(Agent(config, clock)))
        store = HistoryStore(config.state_dir, config.history_budget)
        recorder = stack.enter_context(contextlib.closing(HistoryRecorder(agent.feed, store)))
        served = Served(agent.feed, agent.submit, lambda: config, clock.now, recorder)
        port = stack.enter_context(serving_web(served, ("127.0.0.1", 0), ""))
        running = asyncio.create_task(agent.run())
        stack.push_async_callback(asyncio.wait, [running])
        stack.callback(running.cancel)
        for sample, values in enumerate(readings()):
            await plc.publish(values)
            await clock.advance_to(sample * PERIOD_S)
            await agent.settled()
            await asyncio.wrap_future(store.written())
            if sample in findings:
                await agent.submit(
                    EnterFinding(Finding(str(sample), clock.wall(), clock.wall(), "", *findings[sample]))
                )
        yield f"http://127.0.0.1:{port}/"


async def opened(browser: Browser, url: str, size: str) -> Page:
    page = await browser.new_page(viewport=SIZES[size], device_scale_factor=1)
    await page.goto(url)
    await page.locator("h1").wait_for(state="attached")
    return page


async def draw_all(browser: Browser, url: str, folder: Path) -> None:
    for size in SIZES:
        for name, place in SCREENS.items():
            page = await opened(browser, f"{url}#{place}", size)
            await page.screenshot(path=folder / f"{size}-{name}.png", full_page=True)
            await page.close()
        page = await opened(browser, url, size)
        await page.pdf(path=folder / "printed.pdf")
        await page.get_by_role("link", name="Why?").first.click()
        await page.get_by_text("Evidence").wait_for()
        await page.screenshot(path=folder / f"{size}-story.png", full_page=True)
        for label in ("Enter a finding", "Shelve", "Log in"):
            await page.get_by_role("button", name=label).click()
            await page.screenshot(path=folder / f"{size}-{label.split()[-1].lower()}.png")
            await page.keyboard.press("Escape")


async def draw_manual(browser: Browser, url: str) -> None:
    await (await opened(browser, url, "desk")).screenshot(path=IMAGES / "status-page.png")
    await (await opened(browser, f"{url}#{SCREENS['instrument']}", "desk")).screenshot(path=IMAGES / "instrument.png")
    page = await opened(browser, url, "phone")
    await page.screenshot(path=IMAGES / "phone.png")
    await page.get_by_role("button", name="Enter a finding").first.click()
    await page.get_by_label("Corrected").check()
    await page.get_by_label("As found").fill("6.8")
    await page.screenshot(path=IMAGES / "finding.png")


async def main(folder: str = "") -> None:
    configure_logging(logging.ERROR)
    os.environ["TZ"] = "CET-1CEST,M3.5.0,M10.5.0/3"
    time.tzset()
    with tempfile.TemporaryDirectory() as scratch:
        async with running_site(Path(scratch)) as url, async_playwright() as playwright:
            browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)
            await (draw_all(browser, url, Path(folder)) if folder else draw_manual(browser, url))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
