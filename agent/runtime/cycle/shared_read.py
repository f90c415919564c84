"""Which tags are read together, and where each answer goes."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from agent.monitor.snapshot import Group
from agent.runtime.link.link import ReadList
from drivers.interface import Address

Placement = NDArray[np.intp]  # two rows: places in an endpoint's answer, and where each goes in a group's values


class SharedRead:
    """One read per endpoint for the groups that are due together. A tag that they share is read once."""

    def __init__(self, groups: Iterable[Group]) -> None:
        places: dict[str, dict[str, int]] = defaultdict(dict)
        addresses: dict[str, list[Address]] = defaultdict(list)
        states: dict[str, list[int]] = defaultdict(list)
        self.routes: dict[Group, dict[str, Placement]] = {}
        for group in groups:
            pairs: dict[str, list[tuple[int, int]]] = defaultdict(list)
            for target, name in enumerate(name for section in group.sections for name in section.columns):
                point = group.tags[name].point
                assert point, "`for_live` has left only tags with addresses"
                place = places[point.endpoint]
                if name not in place:
                    place[name] = len(place)
                    addresses[point.endpoint].append(point.address)
                    states[point.endpoint] += [place[name]] * group.tags[name].has_states
                pairs[point.endpoint].append((place[name], target))
            self.routes[group] = {endpoint: np.array(rows, dtype=np.intp).T for endpoint, rows in pairs.items()}
        period_s = min((group.period_s for group in self.routes), default=1.0)
        self.lists = {
            name: ReadList(tuple(places[name]), tuple(addresses[name]), period_s, tuple(states[name]))
            for name in places
        }
