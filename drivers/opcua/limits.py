"""How much one request may ask of a server: what it states, and what it has shown by refusing."""

import math

from drivers.lessons import Lesson, PerDevice

# Bounds the time for which decoding one reply holds the event loop.
MAX_NODES_PER_REQUEST = 1000
MAX_NODES_PER_BROWSE = 50
_HEADER_BYTES = 512
_FEWEST_UNANSWERED = 8  # nodes: fewer are not too many for any server


class _Shown:
    def __init__(self) -> None:
        self.refused = self.unanswered = MAX_NODES_PER_REQUEST
        self.lesson = Lesson()


_SHOWN = PerDevice(_Shown)


class RequestLimits:
    """For one session. A server may hang up on a request that is too large, so what it has shown outlives that."""

    def __init__(self, url: str) -> None:
        self.stated = {"browse": MAX_NODES_PER_BROWSE}  # nodes, by service
        self.request_bytes = math.inf
        self._url = url

    def nodes(self, service: str, bytes_each: int) -> int:
        shown = _SHOWN[self._url, service]
        most = min(self.stated.get(service, math.inf), shown.refused, (self.request_bytes - _HEADER_BYTES) / bytes_each)
        return max(int(min(most, shown.unanswered) if shown.lesson.holds else most), 1)

    def note_too_large(self, service: str, nodes: int) -> None:
        _SHOWN[self._url, service].refused = nodes // 2

    def note_unanswered(self, service: str, nodes: int) -> None:
        """It may as well have been the link, so this is forgotten again."""
        shown = _SHOWN[self._url, service]
        shown.unanswered = max(nodes // 2, _FEWEST_UNANSWERED)
        shown.lesson.learn()
