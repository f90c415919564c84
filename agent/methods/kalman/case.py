"""What is known about one section's faults. Sizes are standardised, and suspects are positions in the design."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from agent.diagnosis.interface import Kind


@dataclass
class Explanation:
    """No suspects means that nothing explains it."""

    suspects: list[int]
    probabilities: list[float]
    kind: Kind
    age: int
    size: float = float("nan")
    variance: float = float("nan")


@dataclass
class Settled:
    """A bias that is being taken out of every reading."""

    fault: Explanation  # as reported, with the size as last tracked
    size: float
    variance: float
    log_odds: list[float]
    unconfirmed_for: int = 0


@dataclass
class Case:
    """The counters, in samples, are those of the change now being looked into."""

    settled: dict[int, Settled] = field(default_factory=dict)
    open_for: int = 0
    explained_for: int = 0
    tripped_for: int = 0

    @property
    def idle(self) -> bool:
        return not self.settled and not self.open_for

    def close(self) -> None:
        self.open_for = self.explained_for = self.tripped_for = 0

    def to_data(self) -> dict[str, Any]:
        return asdict(self) | {"settled": [asdict(each) for each in self.settled.values()]}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Case":
        case = cls({}, data["open_for"], data["explained_for"], data["tripped_for"])
        for entry in data["settled"]:
            fault = Explanation(**entry["fault"] | {"kind": Kind(entry["fault"]["kind"])})
            case.settled[fault.suspects[0]] = Settled(**entry | {"fault": fault})
        return case
