"""A monitor on a real method, told of findings between blocks of samples."""

import json
from pathlib import Path

import numpy as np

from agent.config.schema import Section, Tag
from agent.monitor.events import Moment
from agent.monitor.findings import Finding, Outcome
from agent.monitor.site import Monitor, commands_for
from agent.monitor.worklist import worst_first

EPOCH = 1_704_067_200.0  # 2024-01-01


class Watching:
    def __init__(self, model, tolerance=None, method="kalman", **keys):
        self.section = Section("s", model.period_s, method, Path(), model, **keys)
        self.tags = {name: Tag(name, unit="u", tolerance=tolerance) for name in self.section.columns}
        self.monitor, self.samples, self.events = Monitor.of([self.section], self.tags), 0, []

    @property
    def group(self):
        return self.monitor.groups[0]

    @property
    def at(self):
        return Moment(self.samples * self.section.period_s, EPOCH + self.samples * self.section.period_s)

    @property
    def alarms(self):
        return [each for each in self.monitor.snapshot().alarms if each.active]

    def play(self, values, until=None, examine_every=None):
        """Goes on through the rows of `values`. Gives the subjects that were shown at each, with "?" for an upset."""
        shown, until = [], len(values) if until is None else until
        while self.samples < until:
            block = values[self.samples : min(until, self.samples + (examine_every or until))]
            walls = self.at.wall + self.section.period_s * np.arange(len(block))
            diagnoses = self.group.run(block[:, None], walls[:, None])[0].diagnoses
            shown += [{d.subject or "?" for d in diagnoses.get(t, {}).get(0, ())} for t in range(len(block))]
            self.samples += len(block)
            if examine_every:
                self.group.examine(0)
        self.events += self.monitor.take_changes().events
        return shown

    def find(self, tag, outcome, ago_s=0.0, **details):
        now = self.at.wall
        finding = Finding(f"{outcome}{tag}{now}", now - ago_s, now, "s", tag, Outcome(outcome), **details)
        self.tell(finding)
        return finding

    def tell(self, finding):
        done = [self.monitor.submit(each, self.at) for each in commands_for([finding], self.monitor.groups)]
        self.events += self.monitor.take_changes().events
        return any(done)

    def said(self):
        return [each.note for each in self.events if each.name == "finding"][-1]

    def restart(self):
        saved = json.loads(json.dumps(self.group.save_alarms(0) | self.group.save_filters(0)))
        self.monitor = Monitor.of([self.section], self.tags)
        self.group.restore_alarms(0, saved, self.at)
        self.group.restore_filters(0, saved)

    def item(self, tag):
        return next(each for each in worst_first([self.group.snapshot]) if each.tag == tag)


def ever(shown):
    return set().union(*shown)
