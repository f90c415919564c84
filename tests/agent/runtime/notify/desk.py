"""The notifier on a monitor in memory, with an injected clock and a real webhook."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from agent.config.notify_keys import DestinationKeys
from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel
from agent.monitor.findings import Finding, Outcome
from agent.monitor.site import Monitor, commands_for
from agent.runtime.clock import Clock
from agent.runtime.feed import AgentStatus, Feed
from agent.runtime.notify.notifier import Notifier
from tests.agent.runtime.test_agent import LimitDesign

EPOCH, PAGE = 1_704_067_200.0, "https://plantwatch.example"
LAYOUT = {"one": ("A", "B"), "two": ("B", "C"), "three": ("D", "E")}
TAGS = {name: Tag(name, unit="bar", tolerance=8.0) for name in "ABCDE"}
TAGS["B"] = replace(TAGS["B"], description="Header pressure", asset="40-1187")


def limit_sections():
    """Above 10 is a fault, above 20 a definite one, and below -10 an upset."""
    roles = {name: Roles(tags) for name, tags in LAYOUT.items()}
    models = {name: SectionModel(each, 10.0, designs={"limit": LimitDesign(each)}) for name, each in roles.items()}
    return [Section(name, 10.0, "limit", Path(), model, 0, 0) for name, model in models.items()]


class Desk(Clock):
    def __init__(self, folder, sections, tags, **destinations):
        self.folder, self.seconds, self.monitor = folder, 0.0, Monitor.of(sections, tags)
        self.keys = {name: DestinationKeys(**keys) for name, keys in destinations.items()}
        self.feed = Feed(self.monitor.snapshot(), lambda: AgentStatus(self.wall(), False, {}, {}, {}, PAGE), list)
        self.notifier = Notifier(self.feed, lambda: self.keys, folder, self)

    def now(self):
        return self.seconds

    def wall(self):
        return EPOCH + self.seconds

    def restart(self):
        self.notifier.close()
        self.notifier = Notifier(self.feed, lambda: self.keys, self.folder, self)

    def look(self):
        """Until nothing more can be sent at this time."""
        self.feed.snapshot, before = self.monitor.snapshot(), None
        while before != (before := self.feed.deliveries):
            self.notifier.look()
            self.notifier.wait(30)
            self.notifier.look()
            self.notifier.wait(30)

    def play(self, samples=1, **readings):
        """By tag, or by section and tag as in `two_B`. Any other reads 0."""
        for _ in range(samples):
            self.seconds += 10
            for group in self.monitor.groups:
                rows = [
                    [readings.get(f"{each.name}_{tag}", readings.get(tag, 0)) for tag in each.columns]
                    for each in group.group.sections
                ]
                group.step(np.array(rows, float), self.moment())
            self.look()

    def submit(self, *commands):
        for command in commands:
            self.monitor.submit(command, self.moment())
        self.look()

    def find(self, tag, outcome, section="", **details):
        finding = Finding(f"{self.seconds}", self.wall(), self.wall(), section, tag, Outcome(outcome), **details)
        self.submit(*commands_for([finding], self.monitor.groups))


def threads(messages):
    """Each one's events, in order."""
    found = {}
    for each in messages:
        found.setdefault(each["alarm"], []).append(each["event"])
    return list(found.values())
