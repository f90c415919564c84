"""What one subscription has said of its nodes, and which of that is to be believed. No I/O."""

import math
from typing import Any

import numpy as np
from asyncua import ua

from drivers.opcua.values import code_of
from drivers.opcua.wire import Decoded

# A server may drop an item without a word, as when its node is deleted and made again. So a value that rests is read
# after a few samples and then now and again. It takes over 12 equal samples to call a reading frozen.
FIRST_CHECK, CHECK_EVERY = 4, 10  # samples without a report


class Feed:
    """A node is known by its place in the list that is read, which is also its item's handle."""

    def __init__(self, subscription_id: int, nodes: int, interval_s: float, keep_alive_s: float, now: float) -> None:
        self.subscription_id = subscription_id
        self.interval_s, self.keep_alive_s = interval_s, keep_alive_s
        self.heard_at = now
        self.trouble: str | None = None  # why it can no longer be used
        self.item_ids: dict[int, int] = {}
        self.lost: set[int] = set()  # have no item that works, and may get one once they can be read
        self._polled = np.ones(nodes, np.bool_)  # until they report
        self._quiet = np.zeros(nodes, np.int64)  # samples since each reported
        self._numbers = np.full(nodes, np.nan)
        self._others: dict[int, ua.DataValue] = {}
        self._sequence = 1

    def take(self, message: Any, now: float, *, whole: bool) -> None:
        data = message.NotificationData or []
        if not all(isinstance(each, ua.DataChangeNotification) for each in data):
            self.trouble = "the server ended the subscription"
        elif message.SequenceNumber != self._sequence:
            self.trouble = f"message {self._sequence} of the subscription is missing"
        if self.trouble:
            return
        if data:  # a keep-alive does not use up its number
            self._sequence = self._sequence % (2**32 - 1) + 1
        for item in (item for each in data for item in each.MonitoredItems or ()):
            if item.ClientHandle < len(self._numbers):
                self._report(item.ClientHandle, item.Value)
        if whole:
            self.heard_at = now

    def next_sample(self) -> list[int]:
        """The places that must be read for it."""
        self._quiet += 1
        return np.flatnonzero(self._polled | (self._quiet % CHECK_EVERY == FIRST_CHECK)).tolist()

    def merged(self, places: list[int], read: Decoded) -> Decoded:
        """The sample, given what was read at `places`. A node whose read belies its report is polled, and `lost`."""
        numbers, others = self._numbers.copy(), dict(self._others)
        numbers[places] = read[0]
        for place in others.keys() & places:
            del others[place]
        others.update((places[index], result) for index, result in read[1].items())
        for place in np.flatnonzero((numbers != self._numbers) & ~self._polled & (self._quiet > 0)).tolist():
            if _content(numbers[place], others.get(place)) != _content(self._numbers[place], self._others.get(place)):
                self._polled[place] = True
                self.lost.add(place)
        return numbers, others

    def _report(self, place: int, result: ua.DataValue) -> None:
        self._polled[place], self._quiet[place] = False, 0
        self.lost.discard(place)
        value = result.Value and result.Value.Value
        if isinstance(value, int | float) and not code_of(result.StatusCode):
            self._numbers[place] = value
            self._others.pop(place, None)
        else:
            self._numbers[place] = math.nan
            self._others[place] = result


def is_bad(result: ua.DataValue | None) -> bool:
    return result is not None and result.StatusCode is not None and result.StatusCode.is_bad()


def _content(number: float, other: ua.DataValue | None) -> tuple[int, str]:
    """The value is text, so that one NaN equals another."""
    value = number if other is None else None if is_bad(other) else other.Value and other.Value.Value
    return code_of(other.StatusCode if other else None), repr(float(value) if isinstance(value, int | float) else value)
