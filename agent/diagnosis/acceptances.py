"""The disagreements that a person has found to be normal, each under a key by which it can be undone."""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.diagnosis.interface import Array


class Acceptances:
    """Of many sections. One acceptance has an array for each of the names in `sizes`."""

    def __init__(self, **sizes: int) -> None:
        self._sizes = sizes
        self._given: dict[int, dict[str, dict[str, list[float]]]] = {}

    def add(self, section: int, key: str, **parts: np.ndarray) -> None:
        self._given.setdefault(section, {})[key] = {name: each.astype(float).tolist() for name, each in parts.items()}

    def pop(self, section: int, key: str) -> dict[str, Array] | None:
        parts = self._given.get(section, {}).pop(key, None)
        return None if parts is None else {name: np.array(each) for name, each in parts.items()}

    def each(self, section: int, name: str) -> Array:
        """(1 + acceptances, size). The first row is zeros, so that a sum or a maximum is always defined."""
        return np.array([[0.0] * self._sizes[name], *(each[name] for each in self._given.get(section, {}).values())])

    def save(self, section: int) -> dict[str, dict[str, list[float]]]:
        return dict(self._given.get(section, {}))

    def restore(self, section: int, saved: Mapping[str, Mapping[str, Sequence[float]]]) -> None:
        self._given.pop(section, None)
        for key, parts in saved.items():
            self.add(section, key, **{name: np.reshape(parts[name], size) for name, size in self._sizes.items()})
