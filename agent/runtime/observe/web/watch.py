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
        """A section takes its trend along when a reload puts it in another batch."""
        before = {
            each.name: (old, row) for batch, old in self.trends.items() for row, each in enumerate(batch.sections)
        }
        trends = {}
        for batch in self._agent.batches:
            trends[batch] = self.trends.get(batch) or Trends(*batch.spikes.shape)
            if batch not in self.trends:
                for row, section in enumerate(batch.sections):
                    if section.name in self._agent.wiring.same_filter:
                        trends[batch].take_over(row, *before[section.name])
        self.trends = trends
        self._batches = {batch.sections[0].name: batch for batch in trends}

    def __call__(self, wall: float, sections: Sequence[Section], shown: Shown) -> None:
        batch = self._batches[sections[0].name]
        expected = shown.verdicts.expected
        self.trends[batch].add(wall, batch.values[:, : expected.shape[1]], expected)
