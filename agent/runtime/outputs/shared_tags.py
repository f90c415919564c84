"""One value for an address that several sections write: the flag, health or size of a tag that they share."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from agent.config.schema import SHARED_WRITES, Section
from agent.config.wiring import Point
from agent.runtime.outputs.hmi import Health

_WORST_LAST = Health.CHECK_FUNCTION, Health.NORMAL, Health.MAINTENANCE_REQUIRED, Health.OFF_SPEC, Health.FAILURE
_WEIGHTS: Mapping[str, Callable[[float], float]] = {"flags": abs, "sizes": abs, "health": _WORST_LAST.index}


class SharedTags:
    """Any section's fault shows. One that checks the tag outweighs one that cannot."""

    def __init__(self) -> None:
        self._values: dict[Point, dict[str, float | None]] = {}  # by section; None until it has had a cycle

    def __contains__(self, point: Point) -> bool:
        return bool(self._values) and point in self._values

    def follow(self, sections: Iterable[Section]) -> None:
        found: defaultdict[Point, dict[str, float | None]] = defaultdict(dict)
        for section in sections:
            for point in (each for key in SHARED_WRITES for each in getattr(section.write, key).values()):
                found[point][section.name] = self._values.get(point, {}).get(section.name)
        self._values = {point: each for point, each in found.items() if len(each) > 1}

    def merged(self, section: str, key: str, point: Point, value: float) -> float:
        """NaN, which is not written, where it would lower a flag before every section has had its say."""
        (values := self._values[point])[section] = value
        known = [each for each in values.values() if each is not None and math.isfinite(each)]
        found = max(known, key=_WEIGHTS[key.partition(".")[0]], default=math.nan)
        return math.nan if None in values.values() and not found else found
