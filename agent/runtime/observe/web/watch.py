"""All that a cycle does for the page: add a sample to the trends."""

from collections.abc import Sequence

from agent.config.schema import Section
from agent.runtime.agent import Agent
from agent.runtime.alarm.delays import Shown
from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.observe.web.trends import Trends


class Watch:
    def __init__(self, agent: Agent) -> None:
        self.trends: dict[SectionGroup, Trends] = {}
        self._agent = agent
        self.follow()

    def follow(self) -> None:
        """A section takes its trend along when a reload puts it in another group."""
        before = {
            each.name: (old, row) for group, old in self.trends.items() for row, each in enumerate(group.sections)
        }
        trends = {}
        for group in self._agent.groups:
            trends[group] = self.trends.get(group) or Trends(*group.spikes.shape)
            if group not in self.trends:
                for row, section in enumerate(group.sections):
                    if section.name in self._agent.assembly.same_filter:
                        trends[group].take_over(row, *before[section.name])
        self.trends = trends
        self._groups = {group.sections[0].name: group for group in trends}

    def __call__(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        group = self._groups[sections[0].name]
        expected = shown.verdicts.expected
        self.trends[group].add(wall, group.values[:, : expected.shape[1]], expected)
