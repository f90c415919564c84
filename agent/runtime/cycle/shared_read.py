"""Which tags are read together, and where each answer goes."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.runtime.cycle.section_group import SectionGroup
from agent.runtime.link.link import ReadList
from drivers.interface import Address


@dataclass(frozen=True)
class Placement:
    """Element `source[i]` of an endpoint's answer is element `target[i]` of a group's values."""

    source: NDArray[np.intp]
    target: NDArray[np.intp]


class SharedRead:
    """One read per endpoint for the groups that are due together. A tag that they share is read once."""

    def __init__(self, groups: Iterable[SectionGroup]) -> None:
        places: dict[str, dict[str, int]] = defaultdict(dict)
        addresses: dict[str, list[Address]] = defaultdict(list)
        self.routes: dict[SectionGroup, dict[str, Placement]] = {}
        for group in groups:
            pairs: dict[str, list[tuple[int, int]]] = defaultdict(list)
            for target, (name, point) in enumerate(group.sources):
                place = places[point.endpoint]
                if name not in place:
                    place[name] = len(place)
                    addresses[point.endpoint].append(point.address)
                pairs[point.endpoint].append((place[name], target))
            self.routes[group] = {
                endpoint: Placement(*np.array(rows, dtype=np.intp).T) for endpoint, rows in pairs.items()
            }
        period_s = min((group.period_s for group in self.routes), default=1.0)
        self.lists = {name: ReadList(tuple(places[name]), tuple(addresses[name]), period_s) for name in places}
