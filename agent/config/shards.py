"""Which of several agents watches which section."""

import hashlib
import re
from dataclasses import dataclass, replace

from agent.config.schema import Config, Section

MAX_SHARDS = 1000


@dataclass(frozen=True)
class Shard:
    """One process's share of a config's sections."""

    index: int = 0
    count: int = 1

    @classmethod
    def parse(cls, text: str) -> "Shard":
        match = re.fullmatch("([0-9]{1,4})/([0-9]{1,4})", text)
        if not match or not int(match[1]) < int(match[2]) <= MAX_SHARDS:
            raise ValueError(f"write I/N, such as 0/3, with I from 0 to N - 1 and N at most {MAX_SHARDS}")
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.index}/{self.count}"

    def of(self, config: Config) -> Config:
        mine = {name: config.sections[name] for name, index in self.owners(config).items() if index == self.index}
        return replace(config, sections=mine, public_url=config.public_url.replace("{shard}", str(self.index)))

    def owners(self, config: Config) -> dict[str, int]:
        """Each section's shard, of so many."""
        return {name: owner(key, self.count) for name, key in _keys(config).items()}


def owner(key: str, shards: int) -> int:
    """argmax over i of SHA-256("i/key"): rendezvous hashing, so a further shard takes sections only for itself."""
    return max(range(shards), key=lambda index: hashlib.sha256(f"{index}/{key}".encode()).digest())


def _keys(config: Config) -> dict[str, str]:
    """The key by which each section is hashed: normally its name.

    Some lines have one master, so sections that are tied together by such lines share a key, the first of their URLs.
    """
    lines = {
        name: (line, each.settings.url)
        for name, each in config.endpoints.items()
        if (line := each.settings.sole_line())
    }
    used = {name: _endpoints(config, section) & lines.keys() for name, section in config.sections.items()}
    tied = {name: {other for other in lines if lines[other][0] == line} for name, (line, _) in lines.items()}
    for endpoints in used.values():
        together = set().union(*(tied[name] for name in endpoints))
        tied |= dict.fromkeys(together, together)
    return {
        name: min((lines[other][1] for each in endpoints for other in tied[each]), default=name)
        for name, endpoints in used.items()
    }


def _endpoints(config: Config, section: Section) -> set[str]:
    read = [config.tags[name].point for name in section.columns]
    return {point.endpoint for point in (*read, *section.write.points().values(), *section.commands.values()) if point}
