"""How soon a person must act."""

from enum import StrEnum


class Priority(StrEnum):
    LOW = "low"
    MEDIUM = "medium"
    HIGH = "high"

    @property
    def rank(self) -> int:
        return _ORDER.index(self)

    def raised_by(self, steps: int) -> "Priority":
        return _ORDER[min(max(self.rank + steps, 0), len(_ORDER) - 1)]


_ORDER = tuple(Priority)
