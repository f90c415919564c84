"""`plantwatch replay`."""

import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from agent.cli.feedback import load_findings, load_for_sections, progress_bar, report_trouble
from agent.cli.options import (
    FOLDER,
    chosen_sections,
    config_argument,
    findings_option,
    record_options,
    records_argument,
    sections_option,
)
from agent.cli.process import collector_paused
from agent.cli.report_option import protect_inputs, report_option
from agent.commission.alarm_spans import AlarmSpan
from agent.commission.replay import History, replay, verdict_paths, write_verdicts
from agent.config.loader import load_config
from agent.config.schema import Tag, refuse_if_all_out
from agent.diagnosis.interface import OF_VALVES, State
from agent.monitor.events import HOLD_S
from agent.monitor.incidents import Span, together
from agent.records import Record, RecordOptions
from agent.records.record import Times
from agent.runtime.outputs.verdict_file import onset_of
from agent.wording import formats
from agent.wording.alarms import claim_with_odds, decision_wanted, true_value
from agent.wording.formats import format_times
from agent.wording.sections import OUT

LISTED_TIMES = 5


@click.command("replay")
@config_argument
@records_argument
@click.option("--out", type=FOLDER, metavar="DIR", help="Write each record's verdicts to DIR/<its stem>.csv.")
@findings_option
@report_option
@sections_option
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    out: Path | None,
    findings_path: Path | None,
    report_path: Path | None,
    section_names: tuple[str, ...],
    reading: RecordOptions,
) -> None:
    """Run each RECORD through the diagnosis from a fresh state, and print its alarms.

    The diagnosis and the alarm delays are those of `run`. --out replaces earlier verdicts, but never an input.
    """
    config = load_config(config_path)
    refuse_if_all_out(sections := chosen_sections(config, section_names))
    report_trouble(sections)
    inputs = [*config.files, *filter(None, [findings_path])]
    targets = verdict_paths(record_paths, out, inputs) if out else []
    protect_inputs(report_path, [*inputs, *record_paths])
    findings = load_findings(findings_path, config, reading) if findings_path else []
    report = None
    if report_path:
        from agent.reports.history import ReplayReport

        report = ReplayReport(config)

    records = (load_for_sections([path], replace(reading, keep_codes=True), sections) for path in record_paths)

    with progress_bar("Replaying", len(record_paths)) as progress, collector_paused():
        replayed = replay(sections, config.tags, records, progress, bool(report), lambda _: findings)
        for i, (record, histories) in enumerate(replayed):
            if targets:
                write_verdicts(targets[i], histories)
            for history in histories:
                # Naming the stream lets the progress bar keep these lines above itself.
                click.echo("\n".join(_summary(record, history, config.tags)), file=sys.stdout)
                if report:
                    report.add(record.path, history)
            for line in _incidents(histories):
                click.echo(line, file=sys.stdout)
    if report and report_path:
        report.write(report_path)
        click.echo(f"The report is in {report_path}.")
    if out:
        click.echo(f"Verdicts are in {out}.")


def _summary(record: Record, history: History, tags: Mapping[str, Tag]) -> Iterator[str]:
    counts = np.bincount(history.states, minlength=len(State))
    states = ", ".join(f"{counts[state]:,} {state.label}" for state in State if counts[state])
    yield f"{record.path}, section {history.section.name}: {len(history.states):,} samples ({states})"
    alarms = history.alarms
    for alarm in alarms:
        first, last = format_times(history.times[[alarm.first, alarm.last]])
        yield f"  {first} to {last}  {claim_with_odds(alarm.diagnosis, alarm.unit)}"
        others = f" It also named {formats.listing(alarm.also_named)}." if alarm.also_named else ""
        about = tags.get(alarm.diagnosis.subject)
        described = f"{about.description}. " if about and about.description else ""
        yield f"    {described}{_estimates(alarm, history)}{others}"
    if history.section.trouble and history.section.is_out:
        yield f"  The section is out. {OUT[history.section.trouble.kind]}"
        return
    if not alarms:
        yield "  No alarms." if counts[State.OK] else "  Nothing could be checked."
    for event in history.findings:
        yield f"  {formats.iso(event.time)}  {event.note}"
    if later := history.findings_after:
        yield f"  {formats.plural(later, 'finding')} entered after the record's end had no effect."
    for tag, share in zip(history.section.model.roles.tags, history.poor.mean(axis=0), strict=True):
        if share > 0.5:
            yield f"  {tag} is poorly watched for {share:.0%} of the time."
    for tag, spiked in zip(history.section.model.roles.tags, history.spikes.T, strict=True):
        if spiked.any():
            yield f"  Spikes on {tag}: {spiked.sum():,}, at {_some_times(history.times[spiked])}"
    for loop in history.section.loops:
        if (limited := history.saturated[:, history.section.model.roles.tags.index(loop.valve)]).any():
            starts = history.times[limited & ~np.append(False, limited[:-1])]
            yield f"  {loop.name} was saturated for {limited.sum():,} samples, from {_some_times(starts)}"
    if (outside := history.extrapolating).any():
        starts = history.times[outside & ~np.append(False, outside[:-1])]
        yield f"  Outside the training range for {outside.sum():,} samples, from {_some_times(starts)}"
    if history.learned:
        yield f"  The model was extended beyond the training range of {formats.listing(history.learned)}."


def _incidents(histories: Sequence[History]) -> Iterator[str]:
    """Where several alarms have one cause."""
    alarms = [(history, alarm) for history in histories for alarm in history.alarms]
    spans = []
    for history, alarm in alarms:
        onset, first, last = (
            history.times[[max(alarm.onset, 0), alarm.first, alarm.last]].astype("datetime64[ms]").astype(float) / 1000
        )
        section, diagnosis = history.section, alarm.diagnosis
        answered = any(0 <= each.time - last <= section.period_s for each in history.findings)
        about = section.name, diagnosis.subject, diagnosis.kind
        spans.append(Span(*about, onset, first, last + HOLD_S * (not answered), section.period_s, answered))
    if len(incidents := together(spans)) < len(alarms):
        yield f"These {len(alarms):,} alarms are {formats.plural(len(incidents), 'incident')}:"
        for places in (each for each in incidents if len(each) > 1):
            sections = formats.listing(list(dict.fromkeys(alarms[place][0].section.name for place in places)))
            yield f"  {formats.iso(spans[places[0]].raised)}  {spans[places[0]].subject or 'An upset'}, in {sections}"


def _some_times(times: Times) -> str:
    more = f" and {len(times) - LISTED_TIMES:,} more" if len(times) > LISTED_TIMES else ""
    return ", ".join(format_times(times[:LISTED_TIMES])) + more


def _estimates(alarm: AlarmSpan, history: History) -> str:
    diagnosis, section = alarm.diagnosis, history.section
    since_onset = replace(diagnosis, age=alarm.first - alarm.onset)
    onset = f"Began about {onset_of(since_onset, history.times[alarm.first], section.period_s)}."
    if question := decision_wanted(diagnosis, (alarm.last - alarm.onset) * section.period_s):
        return f"{onset} {question}"
    if not math.isfinite(diagnosis.corrected) or diagnosis.kind in OF_VALVES:
        return onset
    error = f" +/- {formats.rounded(diagnosis.size_error)}" if math.isfinite(diagnosis.size_error) else ""
    value = formats.amount(f"{true_value(diagnosis)}{error}", alarm.unit)
    return f"{onset} Corrected value at {format_times(history.times[[alarm.found_at]])[0]}: {value}."
