"""What the journal says has happened. Each answer is kept until the next event."""

import contextlib
import functools
from collections.abc import Sequence
from pathlib import Path

from agent.errors import InputError
from agent.monitor.events import Alarm, Event
from agent.runtime.feed import Feed
from agent.runtime.store.journal_file import event_of, newest, read_only

_ENDED = "event IN ('clear', 'close', 'withdraw', 'merge') AND alarm NOTNULL"


class Past:
    """A journal that cannot be read says nothing."""

    def __init__(self, feed: Feed, state_dir: Path) -> None:
        self._feed, self._state_dir = feed, state_dir
        self._cached = functools.lru_cache(maxsize=32)(self._read)

    def recent(self, most: int) -> Sequence[Event]:
        """Newest first, as are the others. A change of certainty asks nothing of anybody, and is left out."""
        return self._events("event != 'certainty'", (), most)

    def ended(self, most: int, *, section: str = "", tag: str = "") -> list[Event]:
        """The ends of a section's alarms, or of a tag's."""
        return _first_ends(self._events(f"{_ENDED} AND {'subject' if tag else 'section'} = ?", (tag or section,), most))

    def ends_of(self, alarms: Sequence[Alarm]) -> dict[str, Event]:
        """By id."""
        ids = tuple(each.id for each in alarms if not each.active)
        events = self._events(f"{_ENDED} AND alarm IN ({', '.join('?' * len(ids))})", ids, 2 * len(ids)) if ids else ()
        return {each.alarm.id: each for each in _first_ends(events) if each.alarm}

    def raised(self, section: str, time: float, opened_as: str, slack_s: float) -> Alarm | None:
        """As it was then."""
        condition = "event = 'raise' AND section = ? AND subject = ? AND abs(time - ?) < ?"
        return next((each.alarm for each in self._events(condition, (section, opened_as, time, slack_s), 1)), None)

    def _events(self, condition: str, values: tuple[object, ...], most: int) -> Sequence[Event]:
        with contextlib.suppress(InputError):
            return self._cached(condition, values, most, self._feed.cursor)
        return ()

    def _read(self, condition: str, values: tuple[object, ...], most: int, _cursor: int) -> Sequence[Event]:
        with read_only(self._state_dir) as database:
            return [event_of(row) for row in newest(database, condition, values, most)]


def _first_ends(events: Sequence[Event]) -> list[Event]:
    """An alarm that has cleared may still be closed or merged, but it ended when it cleared."""
    return list({each.alarm.id: each for each in events if each.alarm}.values())
