"""All that one screen is made from: the site at one moment, and who is looking."""

from dataclasses import dataclass

from agent.config.page_keys import Role
from agent.config.schema import Section
from agent.monitor.incidents import Incident
from agent.monitor.snapshot import Snapshot
from agent.runtime.feed import AgentStatus, Feed
from agent.runtime.web.past import Past
from agent.runtime.web.screens.census import Census
from agent.runtime.web.stories import Stories
from agent.runtime.web.trends import Trends


@dataclass(frozen=True)
class Scene:
    feed: Feed
    site: Snapshot
    agent: AgentStatus
    census: Census
    incidents: list[Incident]  # the most pressing first
    trends: Trends
    stories: Stories
    past: Past
    roles: tuple[Role, ...]  # whose buttons are offered. Those of any, while a log-in may still follow.
    user: str

    @property
    def now(self) -> float:
        return self.agent.wall

    def section(self, name: str) -> Section:
        group, row = self.site.places[name]
        return group.sections[row]

    def unit(self, section: str, tag: str) -> str:
        """Empty for a section that has left the config."""
        return self.section(section).unit(tag, self.site.places[section][0].tags) if section in self.site.places else ""
