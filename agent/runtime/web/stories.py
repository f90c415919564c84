"""An alarm's story: the suspect's reading against the expected value, its witnesses, and the rival explanations."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agent.config.schema import Section
from agent.diagnosis.interface import Array
from agent.errors import InputError
from agent.monitor.events import Alarm
from agent.runtime.store.history.offsets import read_offsets
from agent.runtime.store.history.parts import read_alarms, read_parts
from agent.runtime.store.history.recorder import HistoryRecorder
from agent.runtime.store.history.store import AROUND_ALARM

LISTED = 30  # past alarms of a section
MOST_TAGS = 6
_LEAD = 60  # samples before the onset


class Stories:
    """Without a `recorder`, there is no history: no past alarms, and no readings."""

    def __init__(self, state_dir: Path, recorder: HistoryRecorder | None) -> None:
        self._state_dir = state_dir
        self._recorder = recorder

    def past(self, section: str, until: float = np.inf) -> list[Alarm]:
        with contextlib.suppress(InputError):  # nothing has been stored yet
            if self._recorder:
                return [Alarm.from_data(each) for each in read_alarms(self._state_dir, section, LISTED, until)]
        return []

    def series(self, alarm: Alarm, section: Section, tags: Sequence[str]) -> tuple[Array, Array, Array]:
        """Times, and the readings and expected values of `tags`, (samples, tags), around the alarm's raise."""
        period_s, outputs = section.period_s, {each.valve: each.op for each in section.loops}
        tags = [outputs.get(tag, tag) for tag in tags]
        since = max(alarm.onset - _LEAD * period_s, alarm.raised - AROUND_ALARM * period_s)
        until = alarm.raised + AROUND_ALARM * period_s
        parts = []
        if self._recorder:
            parts = self._recorder.unsaved(alarm.section)
            with contextlib.suppress(InputError):
                parts += read_parts(self._state_dir, alarm.section, since, until)
        blocks = [np.empty((0, 1 + 2 * len(tags)))]
        for part in parts:
            blank = np.full(len(part.times), np.nan)
            by_name = [dict(zip(part.columns, each.T, strict=False)) for each in (part.values, part.expected)]
            blocks.append(np.column_stack([part.times, *(each.get(tag, blank) for each in by_name for tag in tags)]))
        table = np.concatenate(blocks)
        table = table[np.unique(table[:, 0].round(2), return_index=True)[1]]
        table = table[(since <= table[:, 0]) & (table[:, 0] <= until)]
        return table[:, 0], table[:, 1 : 1 + len(tags)], table[:, 1 + len(tags) :]

    def offsets(self, section: str, tag: str) -> Array | None:
        """As `read_offsets`. None where no history is kept."""
        return read_offsets(self._state_dir, section, tag) if self._recorder else None


def tags_to_plot(alarm: Alarm, section: Section) -> dict[str, str]:
    """The tags to show, each with its part in the story."""
    diagnosis, roles = alarm.diagnosis, section.model.roles
    loop = next((each for each in section.loops if each.valve == alarm.subject), None)
    parts: dict[str, str] = {}
    others = diagnosis.shows_on or diagnosis.witnesses or roles.outputs
    for part, names in (
        ("suspect", diagnosis.suspects[:1]),
        ("measurement", [loop.pv] if loop else []),
        ("set point", [loop.sp] if loop else []),
        ("rival", diagnosis.suspects[1:3]),
        ("witness" if diagnosis.witnesses else "affected" if diagnosis.shows_on else "other", others),
    ):
        parts |= {name: part for name in names if name in (*roles.tags, *section.signals) and name not in parts}
    return dict(list(parts.items())[:MOST_TAGS])
