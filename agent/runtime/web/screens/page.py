"""From a screen's address to all that the page then shows."""

from collections.abc import Mapping
from typing import get_args

from agent.config.page_keys import Role
from agent.monitor.incidents import pressing
from agent.runtime.feed import Feed
from agent.runtime.web.access import Access
from agent.runtime.web.messages import Request
from agent.runtime.web.past import Past
from agent.runtime.web.screens import alarm, buttons, instrument, overview
from agent.runtime.web.screens.blocks import Panel, Say, Screen
from agent.runtime.web.screens.census import Census, Index
from agent.runtime.web.screens.headline import headline
from agent.runtime.web.screens.scene import Scene
from agent.runtime.web.stories import Stories
from agent.runtime.web.trends import Trends
from agent.wording import acting
from agent.wording import page as words


class Page:
    """For one thread."""

    def __init__(self, feed: Feed, trends: Trends, stories: Stories, past: Past, access: Access) -> None:
        self._feed, self._sources, self._access = feed, (trends, stories, past), access
        self._index: Index | None = None

    def screen(self, request: Request) -> dict[str, object]:
        site, agent = self._feed.snapshot, self._feed.status()
        if agent.stalled:  # old verdicts are taken off the screen: greyed out, they would look like a quiet plant
            return {"warning": words.STALLED}
        if self._index is None or self._index.places is not site.places:
            self._index = Index(site)
        read_only = self._access.why_read_only(request)
        user = None if read_only else self._access.user(request)
        roles = () if read_only else user.roles if user else get_args(Role)
        census, incidents = Census(site, self._index), sorted(site.incidents, key=pressing)
        scene = Scene(self._feed, site, agent, census, incidents, *self._sources, roles, user.name if user else "")
        return {
            "live": words.live(agent.wall),
            "read_only": read_only and (acting.READ_ONLY, read_only),
            "log_in": None if read_only else buttons.LOG_IN,
            "log_out": buttons.log_out(user.name) if user else None,
            "headline": headline(scene),
            "screen": _screen(scene, request.query),
        }


def _screen(scene: Scene, query: Mapping[str, str]) -> Screen:
    if query.keys() & {"raised", "opened_as"}:
        return alarm.story(scene, query) or _missing("alarm")
    if "tag" in query:
        return instrument.instrument(scene, query["tag"]) or _missing("instrument")
    if "section" in query:
        return instrument.section(scene, query["section"]) or _missing("section")
    if query.get("search", "").strip() or query.get("list") in overview.LISTS:
        return overview.listing(scene, query)
    return overview.overview(scene)


def _missing(what: str) -> Screen:
    title, text = words.MISSING[what]
    return Screen(
        "missing", title, [Panel("missing", text=[Say(text)], links=[Say(words.OVERVIEW, to="#")], wide=True)]
    )
