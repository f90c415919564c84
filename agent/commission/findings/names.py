"""Which tag or section a finding is about."""

from collections import defaultdict

from agent.config.schema import Config
from agent.errors import suggest
from agent.monitor.findings import REPAIRS, SERVICE, Outcome
from agent.records.names import folded


class Names:
    """Its errors are ValueErrors, with the cure."""

    def __init__(self, config: Config) -> None:
        self._config = config
        sections = config.sections.values()
        self._known = {name for each in sections for name in (*each.suspects, *each.columns)}
        self._diagnosed = {name for each in sections for name in each.model.roles.tags}
        self._alike: defaultdict[str, set[str]] = defaultdict(set)
        for name in self._known:
            asset = config.tags[name].asset if name in config.tags else ""
            for spelling in filter(None, (name, asset)):
                self._alike[_loose(spelling)].add(name)

    def tag(self, text: str) -> str | None:
        """By its name or asset number, up to case, spaces and hyphens. None if no section uses such a tag."""
        if text in self._known:
            return text
        if len(found := self._alike.get(_loose(text), set())) > 1:
            raise ValueError(f"{text!r} could be {' or '.join(sorted(found))}. Write the tag's name exactly.")
        return min(found, default=None)

    def unknown(self, text: str) -> str:
        if text in self._config.sections:
            return f"{text!r} is a section, and only `process-changed` takes one. Name the tag."
        return f"no section of {self._config.path} uses {text!r:.60}. {suggest(text, sorted(self._known))}"

    def check(self, section: str, tag: str, outcome: Outcome) -> None:
        sections = self._config.sections
        if section and section not in sections:
            raise ValueError(f"no section is called {section!r:.60}. {suggest(section, sections)}")
        if not tag:
            if outcome != Outcome.PROCESS_CHANGED or not section:
                raise ValueError(f"`{outcome}` needs a {'section' if outcome == Outcome.PROCESS_CHANGED else 'tag'}.")
        elif section and tag not in (*sections[section].suspects, *sections[section].columns):
            raise ValueError(f"the section {section} does not use {tag}. Leave the section out, or correct it.")
        elif tag not in self._diagnosed:
            condition = any(tag in each.columns for each in sections.values())
            if outcome not in (allowed := SERVICE if condition else REPAIRS):
                kind = "only says whether the plant runs" if condition else "is a declared fault, and no instrument"
                for section_of in sections.values():
                    if valves := [each.valve for each in section_of.loops if each.op == tag]:
                        raise ValueError(f"{tag} is a controller's output, and is never wrong. Name {valves[0]}.")
                    kind = "is a controller's own, and is never wrong" if tag in section_of.signals else kind
                raise ValueError(f"{tag} {kind}. It can be {' or '.join(f'`{each}`' for each in allowed)}.")


def _loose(name: str) -> str:
    return folded(name).replace("-", "").replace("_", "")
