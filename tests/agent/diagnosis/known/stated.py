"""A site from the text of its config, on made-up readings."""

import csv
import json

import numpy as np
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.loader import load_config
from agent.monitor.events import Moment
from agent.monitor.findings import Finding, Outcome
from agent.monitor.site import Monitor, commands_for


def wander(samples, seed, pace=60):
    """Of about unit spread."""
    walk = np.random.default_rng(seed).normal(size=samples + 8 * pace)
    smooth = np.convolve(walk, np.hanning(4 * pace), "same")[4 * pace : 4 * pace + samples]
    return (smooth - smooth.mean()) / smooth.std()


def noisy(seed, noise=0.05, **columns):
    random = np.random.default_rng(seed)
    return {name: each + noise * random.normal(size=len(each)) for name, each in columns.items()}


def plantwatch(*arguments, status=0):
    result = CliRunner().invoke(cli, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


class Stated:
    period_s = 60.0

    def __init__(self, folder, text):
        self.folder, self.config = folder, folder / "plantwatch.yaml"
        self.config.write_text(f"version: 1\n{text}", encoding="utf-8")

    def record(self, columns, name="record"):
        times = np.datetime64("2024-01-01T00:00") + np.arange(len(next(iter(columns.values()))))
        with (path := self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            rows = zip(times, *(np.round(each, 6) for each in columns.values()), strict=True)
            csv.writer(file).writerows([["time", *columns], *rows])
        return path

    def fit(self, columns, *options, status=0):
        return plantwatch("fit", self.record(columns, "normal"), "--config", self.config, *options, status=status)

    def replay(self, columns, section=None):
        self.said = plantwatch("replay", self.config, self.record(columns), "--out", self.folder / "out")
        rows = csv.DictReader((self.folder / "out/record.csv").read_text(encoding="utf-8").splitlines())
        return [row for row in rows if section in (None, row["section"])]

    def live(self, columns, findings=(), restarts=()):
        """Sample by sample: each section's diagnoses. `findings` are by sample, as the tag and the outcome."""
        config, seen = load_config(self.config), []
        self.monitor = Monitor.of(config.sections.values(), config.tags)
        for sample in range(len(next(iter(columns.values())))):
            at = Moment(self.period_s * sample, self.period_s * sample)
            if sample in restarts:
                old, self.monitor = self.monitor, Monitor.of(config.sections.values(), config.tags)
                for name in config.sections:
                    (group, row), (new, _) = old.place(name), self.monitor.place(name)
                    saved = json.loads(json.dumps(group.save_alarms(row) | group.save_filters(row), default=list))
                    new.restore_alarms(row, saved, at)
                    new.restore_filters(row, saved)
            if sample in findings:
                tag, outcome = findings[sample]
                finding = Finding(str(sample), at.wall, at.wall, "", tag, Outcome(outcome))
                for command in commands_for([finding], self.monitor.groups):
                    self.monitor.submit(command, at)
            for group in self.monitor.groups:
                group.step(
                    np.array([[columns[tag][sample] for tag in each.columns] for each in group.group.sections]), at
                )
            site = self.monitor.snapshot()
            seen.append(
                {name: site.place(name)[0].shown.diagnoses.get(row, ()) for name, (_, row) in site.places.items()}
            )
        assert not self.monitor.take_changes().notices
        return seen


def named(rows):
    return {row["suspects"] for row in rows if row["state"] == "fault"}
