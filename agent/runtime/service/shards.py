"""Which of several agents watches which section."""

import hashlib
import re
from dataclasses import dataclass, replace

from agent.config.schema import Config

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

    def of(self, config: Config) -> Config:
        mine = {name: section for name, section in config.sections.items() if owner(name, self.count) == self.index}
        return replace(config, sections=mine)


def owner(section: str, shards: int) -> int:
    """argmax over i of SHA-256("i/section"): rendezvous hashing, so a further shard takes sections only for itself."""
    return max(range(shards), key=lambda index: hashlib.sha256(f"{index}/{section}".encode()).digest())
