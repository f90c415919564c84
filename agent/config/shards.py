"""Which of several agents watches which section."""

import hashlib
import re
from dataclasses import dataclass, replace

from agent.config.schema import Config, Section

MAX_SHARDS = 1000
_URL, _SECTION, _LINE, _TAG = range(
    4
)  # what ties sections together. The first of a kind that comes first is their key.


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

    Sections that share a tag share a key, the first of their names. Some lines have one master, so sections that are
    tied together by such lines share one too, the first of their URLs.
    """
    lines = {name: line for name, each in config.endpoints.items() if (line := each.settings.sole_line())}
    tied: dict[tuple[int, object], set[tuple[int, object]]] = {}

    def tie(*parts: tuple[int, object]) -> None:
        largest = max((tied.setdefault(each, {each}) for each in parts), key=len)
        for others in [tied[each] for each in parts if tied[each] is not largest]:
            largest |= others
            tied.update(dict.fromkeys(others, largest))

    for name, line in lines.items():
        tie((_LINE, line), (_URL, config.endpoints[name].settings.url))
    for name, section in config.sections.items():
        used = ((_LINE, lines[each]) for each in _endpoints(config, section) & lines.keys())
        tie((_SECTION, name), *used, *((_TAG, tag) for tag in section.model.roles.tags))
    keys = {
        id(each): min((kind, str(key)) for kind, key in each)[1]
        for each in {id(each): each for each in tied.values()}.values()
    }
    return {name: keys[id(tied[_SECTION, name])] for name in config.sections}


def _endpoints(config: Config, section: Section) -> set[str]:
    read = [config.tags[name].point for name in section.columns]
    return {point.endpoint for point in (*read, *section.write.points().values(), *section.commands.values()) if point}
