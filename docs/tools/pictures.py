"""Draws the manual's pictures from simulated plants, through the product's own commands. Needs Chromium.

python -m docs.tools.pictures
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import polars as pl
import yaml
from playwright.sync_api import Page, sync_playwright

from agent.config.loader import load_config
from agent.diagnosis.fitting.realisation import run
from agent.records import RecordOptions
from agent.records.reader import read_record

IMAGES = Path(__file__).parents[1] / "images"
PLANTWATCH = (sys.executable, "-m", "agent.cli.main")
RED, BLUE, GREEN, GREY = "#b3201b", "#1f5fa8", "#2e7d32", "#666666"
SETTLED, ONSET = 30, 90  # samples
STYLE = {"font.size": 11, "axes.spines.top": False, "axes.spines.right": False, "savefig.dpi": 100}
CHROMIUM_FLAGS = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]


def plantwatch(*arguments: object) -> None:
    subprocess.run([*PLANTWATCH, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def simulated(record: Path, duration: str, *faults: str) -> Path:
    plantwatch(
        "simulate", "exchanger", "--seed=3", "--duration", duration, "--out", record, *(f"--fault={f}" for f in faults)
    )
    return record


def fault_named(config: Path) -> None:
    record = simulated(config.with_name("hidden.csv"), "40m", "FX124:step:0.03@15m")
    plantwatch("replay", config, record, "--out", config.with_name("verdicts"))
    readings = pl.read_csv(record)
    verdicts = pl.read_csv(config.with_name("verdicts") / record.name, infer_schema_length=None)
    minutes = np.arange(len(readings)) * load_config(config).sections["exchanger"].period_s / 60
    raised, last = minutes[(verdicts["state"] == "fault").arg_max()], verdicts.row(-1, named=True)

    figure, (flow, heat) = plt.subplots(2, sharex=True, figsize=(9, 3.8), layout="constrained")
    flow.plot(minutes, readings["FX124"], color=BLUE)
    flow.plot(minutes, verdicts["corrected"], color=RED)
    flow.text(minutes[-1], 0.258, "The loop holds the reading at set point", color=BLUE, ha="right")
    flow.text(minutes[-1], 0.227, "plantwatch estimates the true flow", color=RED, ha="right")
    flow.set_ylabel("Water flow\nFX124, kg/s")
    heat.plot(minutes, readings["TX177"], color=BLUE)
    heat.text(0.99, 0.55, "Less water flows, so it leaves warmer", color=BLUE, ha="right", transform=heat.transAxes)
    heat.set(ylabel="Water out\nTX177, °C", xlabel="Minutes (simulated). The dotted line marks the alarm.")
    for axes in (flow, heat):
        axes.axvline(raised, color=RED, linestyle=":")
    title = f"{last['flags']} reads {last['magnitude']:.2f} kg/s high ({last['certainty']})"
    flow.set_title(title, color=RED, fontweight="bold")
    figure.savefig(IMAGES / "fault-named.png")


def residuals(config: Path, record: Path, tags: list[str]) -> np.ndarray:
    """Of the low-gain filter, before the agent corrects any reading for a fault."""
    design = load_config(config).sections["exchanger"].design
    readings = read_record([record], RecordOptions()).columns(design.roles.tags)
    z = (readings - design.tags.centre) / design.tags.scale
    terms = np.column_stack([z, *(z[:, one] * z[:, other] for one, other in design.bank.products), np.ones(len(z))])
    outputs = len(design.roles.outputs)
    found = run(design.bank.filters[0].unpacked(), terms)[:, -outputs:] * design.tags.scale[:outputs]
    return (found - found[SETTLED:ONSET].mean(axis=0))[:, [design.roles.tags.index(tag) for tag in tags]]


def signatures(config: Path) -> None:
    tags = ["TX110", "TX177"]
    faults = {
        "TX110 reads high": ("TX110:step:1@15m", BLUE),
        "TX177 reads high": ("TX177:step:1.3@15m", GREEN),
        "FX124 reads high": ("FX124:step:0.03@15m", RED),
    }
    figure, axes = plt.subplots(figsize=(6, 4.4), layout="constrained")
    axes.scatter(*residuals(config, simulated(config.with_name("sound.csv"), "1h"), tags)[SETTLED:].T, s=6, color=GREY)
    axes.text(0, -0.24, "normal", color=GREY, ha="center")
    for label, (fault, colour) in faults.items():
        points = residuals(config, simulated(config.with_name("fault.csv"), "30m", fault), tags)[ONSET + SETTLED :]
        centre = points.mean(axis=0)
        axes.scatter(*points.T, s=10, color=colour)
        axes.annotate("", centre, (0, 0), arrowprops={"arrowstyle": "->", "color": colour, "shrinkB": 12})
        axes.annotate(label, centre, (-24, 26), textcoords="offset points", color=colour)
    axes.set(xlabel="Residual of TX110, °C", ylabel="Residual of TX177, °C", xlim=(-0.3, 1.7), ylim=(-0.3, 1.7))
    figure.savefig(IMAGES / "signatures.png")


def worklist(config: Path, page: Page) -> None:
    keys = yaml.safe_load(config.read_text())
    for tag in keys["tags"].values():
        tag["tolerance"] = 0.5 if tag["unit"] == "degC" else 0.01
    config.write_text(yaml.safe_dump(keys))
    record, report = simulated(config.with_name("drift.csv"), "4d", "TX174:ramp:0.01@1d"), config.with_name("list.html")
    plantwatch("health", config, record, "--report", report)
    page.goto(report.as_uri())
    page.add_style_tag(content="td, th { white-space: nowrap } body, main { max-width: none }")
    page.locator("table").first.screenshot(path=IMAGES / "worklist.png")


def proposal(folder: Path, page: Page) -> None:
    subprocess.run([sys.executable, IMAGES.parent / "example_site.py", folder], check=True)
    plantwatch("propose", folder / "export.csv", "--index", folder / "index.csv", "--out", folder / "site")
    page.goto((folder / "site/proposal.html").as_uri())
    page.screenshot(path=IMAGES / "proposal.png")


def sticking_valve(page: Page) -> None:
    arguments = "demo", "--plant", "drum", "--speed", "200", "--duration", "120"
    with subprocess.Popen([*PLANTWATCH, *arguments], stdout=subprocess.PIPE, text=True) as demo:
        try:
            page.goto(next(found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line))))
            page.get_by_text("sticks and slips").first.wait_for(timeout=100_000)
            page.wait_for_timeout(3000)  # for a few more cycles
            page.get_by_role("link", name="Why?").first.click()
            page.get_by_text("Then the stem slips").wait_for()
            page.locator("#screen").screenshot(path=IMAGES / "sticking-valve.png")
        finally:
            demo.terminate()


def main() -> None:
    plt.rcParams.update(STYLE)
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        config = Path(folder, "plantwatch.yaml")
        plantwatch("init", "exchanger", "--out", folder)
        fault_named(config)
        signatures(config)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)
        worklist(config, browser.new_page(viewport={"width": 1440, "height": 800}))
        proposal(Path(folder, "example"), browser.new_page(viewport={"width": 1100, "height": 700}))
        sticking_valve(browser.new_page(viewport={"width": 1280, "height": 800}))


if __name__ == "__main__":
    main()
