"""How much one request may ask of a server: what it states, and what it has shown by refusing."""

import math

from drivers.workarounds import PerDevice, WorkaroundTimer

# Bounds the time for which decoding one reply holds the event loop.
MAX_NODES_PER_REQUEST = 1000
MAX_NODES_PER_BROWSE = 50
_HEADER_BYTES = 512
_FEWEST_UNANSWERED = 8  # nodes; any server takes this many, so a timeout never lowers the limit further


class _Learnt:
    def __init__(self) -> None:
        self.refused = self.unanswered = MAX_NODES_PER_REQUEST
        self.timer = WorkaroundTimer()


_LEARNT = PerDevice(_Learnt)


class RequestLimits:
    """For one session. A server may hang up on a request that is too large, so what it has shown outlives that."""

    def __init__(self, url: str) -> None:
        self.stated = {"browse": MAX_NODES_PER_BROWSE}  # nodes, by service
        self.request_bytes = math.inf
        self._url = url

    def nodes(self, service: str, bytes_each: int) -> int:
        learnt = _LEARNT[self._url, service]
        fitting = (self.request_bytes - _HEADER_BYTES) / bytes_each
        most = min(self.stated.get(service, math.inf), learnt.refused, fitting)
        return max(int(min(most, learnt.unanswered) if learnt.timer.holds else most), 1)

    def note_too_large(self, service: str, nodes: int) -> None:
        _LEARNT[self._url, service].refused = nodes // 2

    def note_unanswered(self, service: str, nodes: int) -> None:
        """The link may have been at fault and not the size, so this limit expires."""
        learnt = _LEARNT[self._url, service]
        learnt.unanswered = max(nodes // 2, _FEWEST_UNANSWERED)
        learnt.timer.start()
