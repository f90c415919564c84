"""What happened over a record: the report of `replay`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from agent.commission.alarm_spans import AlarmSpan
from agent.commission.replay import History, Trace
from agent.config.schema import Config, Tag
from agent.diagnosis.interface import Certainty, Mask, State
from agent.methods.table import METHODS
from agent.reports import words
from agent.reports.contributions import MAX_PLOTS, pca_chapters
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page, Plot
from agent.reports.plots import AMBER, DRAWN_AS_LINE, GREY, PALE, RED, TimePlots
from agent.reports.reach import reach_chapters
from agent.wording import formats
from agent.wording.alarms import claim, odds
from agent.wording.formats import format_times

MAX_TRENDS = 12
MAX_ALARMS = 25
_MAX_TIMELINE_SUSPECTS = 12
_WELL_WATCHED = 0.9  # of the samples
_UNEXPLAINED = "no one instrument"


class Story:
    """One section's history, told in words and plots."""

    def __init__(self, history: History, tags: Mapping[str, Tag]) -> None:
        if history.trace is None:
            raise ValueError("A report needs a traced replay.")
        self._history = history
        self._tags = tags
        self._section = history.section
        self._trace: Trace = history.trace
        self.alarms = history.alarms
        self._alarmed = history.states == State.FAULT
        self._watched = self._alarmed | (history.states == State.OK)
        self._blamed: dict[str | None, list[int]] = {}
        for sample in np.flatnonzero(self._alarmed).tolist():
            for diagnosis in history.diagnoses[sample]:
                self._blamed.setdefault(next(iter(diagnosis.suspects), None), []).append(sample)
        checked = (~(self._trace.unchecked | history.poor)[self._watched]).sum(axis=0)
        self._neglected = [
            name
            for name, count in zip(self._section.model.roles.tags, checked, strict=True)
            if count < _WELL_WATCHED * self._watched.sum()
        ]

    @property
    def blamed(self) -> dict[str, int]:
        """Samples in alarm, by suspect."""
        return {name: len(samples) for name, samples in self._blamed.items() if name}

    @property
    def concern(self) -> Concern:
        if self.alarms:
            return Concern.ALARM
        return Concern.CAUTION if self._neglected or self._watched.mean() < _WELL_WATCHED else Concern.NONE

    def summary(self) -> str:
        samples = len(self._watched)
        watched = int(self._watched.sum())
        period_s = self._section.period_s
        if not watched:
            return "Nothing could be checked, so nothing is known about these instruments."
        lines = ["No alarms."]
        if self.alarms:
            longest = max(self.alarms, key=_length)
            lasted = formats.span(self._alarmed.sum() * period_s)
            which = "The longest" if len(self.alarms) > 1 else "The diagnosis"
            lines = [
                f"{formats.plural(len(self.alarms), 'alarm')}, standing for {lasted}.",
                f"{which}: {claim(longest.diagnosis, longest.unit)}",
            ]
            lines[-1] += (
                f" ({longest.diagnosis.kind}, {longest.diagnosis.certainty})." if longest.diagnosis.suspects else "."
            )
            if others := [name for name in self.blamed if name not in longest.diagnosis.suspects[:1]]:
                lines.append(f"Also blamed: {formats.listing(others)}.")
            if self._alarmed[-1]:
                lines.append("An alarm still stood when the record ended.")
        lines.append(f"Checks ran for {formats.share(watched, samples)} of {formats.span(samples * period_s)}.")
        if self._neglected:
            lines.append(
                f"Checked poorly or not at all, for some or all of that time: {formats.listing(self._neglected)}."
            )
        return " ".join(lines)

    def chapters(self) -> Iterator[Chapter]:
        plots = TimePlots(self._history.times, self._section.period_s)
        yield self._timeline(plots)
        score = np.where(self._watched, self._trace.score, np.nan)
        if (score > 0).any():
            text = (
                "The strongest of the method's tests, such as a log-likelihood ratio, as a multiple of its threshold. "
                "Red marks an alarm. The line can fall back while one stands, once the fault has been sized and "
                "allowed for. A dead instrument needs no crossing."
            )
            yield Chapter("Evidence of a fault", [text], [Plot("Strongest test", plots.evidence(score, self._alarmed))])
        longest = sorted(self.alarms, key=_length, reverse=True)[:MAX_PLOTS]
        alarms = [(f"Raised {self._time(each.first)}", slice(each.first, each.last + 1)) for each in longest]
        yield from pca_chapters(self._section.design, self._trace.measured, self._watched, self._alarmed, alarms, plots)
        yield self._trends(plots)
        if self._history.unmeasured:
            yield self._unmeasured(plots)

    def _mask(self, suspect: str | None) -> Mask:
        mask = np.zeros(len(self._alarmed), dtype=np.bool_)
        mask[self._blamed.get(suspect, [])] = True
        return mask

    def _timeline(self, plots: TimePlots) -> Chapter:
        history = self._history
        longest = Counter({name: len(at) for name, at in self._blamed.items()}).most_common(_MAX_TIMELINE_SUSPECTS)
        rows: list[tuple[str, Mask, str]] = [
            ("no alarm", history.states == State.OK, PALE),
            *([("any alarm", self._alarmed, RED)] if len(self._blamed) > 1 else []),
            *((name or _UNEXPLAINED, self._mask(name), RED) for name, _ in longest),
            ("no data", history.states == State.NO_DATA, AMBER),
            ("unfamiliar running", history.extrapolating, AMBER),
            ("suspended", history.states == State.SUSPENDED, GREY),
            ("starting", history.states == State.STARTING, GREY),
            ("spike", np.asarray(history.spikes.any(axis=1)), GREY),
        ]
        text = [f"From {self._time(0)} to {self._time(-1)}."]
        if history.extrapolating.any():
            text.append("In unfamiliar running the plant is outside the range that was learnt, so trust verdicts less.")
        if len(self.alarms) > MAX_ALARMS:
            text.append(f"The table gives the {MAX_ALARMS} longest of {len(self.alarms):,} alarms.")
        listed = sorted(sorted(self.alarms, key=_length, reverse=True)[:MAX_ALARMS], key=lambda alarm: alarm.first)
        table = Grid(("Raised", "Lasted", "Diagnosis", "Kind", "How sure"), [self._row(alarm) for alarm in listed])
        plot = Plot("What the operator would have seen", plots.timeline([row for row in rows if row[1].any()]))
        return Chapter("Alarm timeline", text, [plot], table if listed else None)

    def _row(self, alarm: AlarmSpan) -> list[Cell | str]:
        diagnosis = alarm.diagnosis
        also = f" (it also named {formats.listing(alarm.also_named)})" if alarm.also_named else ""
        doubt = f": {odds(diagnosis)}" if diagnosis.certainty == Certainty.PROBABLE else ""
        return [
            self._time(alarm.first),
            formats.span(_length(alarm) * self._section.period_s),
            Cell(claim(diagnosis, alarm.unit) + also, Concern.ALARM),
            str(diagnosis.kind),
            f"{diagnosis.certainty}{doubt}",
        ]

    def _trends(self, plots: TimePlots) -> Chapter:
        names = self._section.model.roles.tags
        trace = self._trace
        text = [
            "Expected is what the model makes of the readings. It can follow a faulty reading part of the way, so the "
            "difference is not the fault's size. Red marks when the tag was blamed; a cross, a value off the scale."
        ]
        if len(trace.measured) > DRAWN_AS_LINE:
            text.append("The record is long, so a line is a local mean, and its band holds 96% of the samples.")
        if len(names) > MAX_TRENDS:
            text.append(f"{MAX_TRENDS} of {len(names)} tags are shown, those blamed longest first.")
        shown = []
        for i, name in sorted(enumerate(names), key=lambda tag: -len(self._blamed.get(tag[1], ())))[:MAX_TRENDS]:
            unit = self._section.unit(name, self._tags)
            caption = f"{name}{f' ({unit})' if unit else ''}, {words.role(name, self._section.model.roles)}"
            if not np.isfinite(trace.measured[:, i]).any():
                text.append(f"{name} gave no readings.")
                continue
            expected = np.where(self._watched, trace.expected[:, i], np.nan)
            shown.append(Plot(caption, plots.trend(trace.measured[:, i], expected, self._mask(name))))
        return Chapter("Measured against expected", text, shown)

    def _unmeasured(self, plots: TimePlots) -> Chapter:
        found, blank = self._history.unmeasured, np.full(len(self._watched), np.nan)
        late = METHODS[self._section.method].estimates_late(self._section.design)
        shown = []
        for name in list(next(iter(found.values())))[:MAX_TRENDS]:
            values = blank.copy()
            values[list(found)] = [each[name] for each in found.values()]
            values = np.roll(np.where(self._watched, values, np.nan), -late)
            shown.append(Plot(name, plots.trend(values, blank, np.zeros(len(blank), bool))))
        text = "Each is estimated from the readings, as a change from its mean in calibration."
        return Chapter("Inputs that no tag measures", [text], shown)

    def _time(self, sample: int) -> str:
        return format_times(self._history.times[[sample]])[0].replace("T", " ").removesuffix("Z")


class ReplayReport:
    """Takes histories one at a time, and keeps none."""

    def __init__(self, config: Config) -> None:
        self._tags = config.tags
        self._alarms = 0
        self._blamed: Counter[str] = Counter()
        self._page = Page("Replay", f"Recorded readings, replayed through {config.path.name}.")

    def add(self, record_path: Path, history: History) -> None:
        story = Story(history, self._tags)
        section = history.section
        self._alarms += len(story.alarms)
        self._blamed.update(story.blamed)
        entry = Entry(f"{section.name}, {record_path.name}", story.concern, story.summary())
        self._page.add(entry, lambda: [*story.chapters(), *reach_chapters(section, self._tags)])

    def write(self, path: Path) -> None:
        if self._alarms:
            headline = f"These readings raised {formats.plural(self._alarms, 'alarm')}."
            if self._blamed:
                headline += f" Look at {formats.listing([name for name, _ in self._blamed.most_common()])}."
        elif any(entry.concern for entry in self._page.entries):
            headline = "No alarm was raised, but not everything could be checked."
        else:
            headline = "No instrument fault was found."
        self._page.write(path, headline)


def _length(alarm: AlarmSpan) -> int:
    return alarm.samples
