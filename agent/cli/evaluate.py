"""`plantwatch evaluate`."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TypeVar

import click

from agent.cli.feedback import load_for_sections, progress_bar
from agent.cli.options import (
    chosen_sections,
    config_argument,
    record_options,
    records_argument,
    sections_option,
    working_sections,
)
from agent.cli.report_option import protect_inputs, report_option
from agent.cli.tables import aligned
from agent.commission.columns import served_by
from agent.commission.evaluation.comparison import Comparison, compare
from agent.commission.evaluation.results import Evaluation, Score
from agent.commission.evaluation.running import DEFAULT_TRIALS, SLOW_TRIALS, evaluate
from agent.commission.evaluation.trials import KINDS
from agent.config.loader import load_config
from agent.config.schema import Tag
from agent.durations import format_duration
from agent.errors import InputError, suggest
from agent.records import RecordOptions
from agent.reports import comparison_words as wording
from agent.reports import words

_MATRIX_UP_TO = 12  # suspects; a wider table would not fit a terminal
_MAX_SIZE = 1e15
_Result = TypeVar("_Result", Evaluation, Comparison)


@click.command("evaluate")
@config_argument
@records_argument
@click.option(
    "--size",
    "size_texts",
    multiple=True,
    metavar="TAG=SIZE",
    help="In its unit. May be repeated. Default: its standard deviation, or 8 times its noise if more.",
)
@click.option("--kind", "kinds", multiple=True, type=click.Choice(KINDS), help="Only this kind. May be repeated.")
@click.option(
    "--trials",
    type=click.IntRange(1, 100),
    help=f"For each tag and kind.  [default: {DEFAULT_TRIALS}, or {SLOW_TRIALS} for a slow method]",
)
@click.option(
    "--compare", "comparing", is_flag=True, help="Design every method on part of RECORD, and rank them on the rest."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of tables.")
@report_option
@sections_option
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    size_texts: tuple[str, ...],
    kinds: tuple[str, ...],
    trials: int | None,
    comparing: bool,
    as_json: bool,
    report_path: Path | None,
    section_names: tuple[str, ...],
    reading: RecordOptions,
) -> None:
    """Inject faults into RECORD, and report false alarms, delays, confusions and size errors.

    RECORD should be normal running that `fit` or `calibrate` has not seen. A trial starts afresh, and runs 200 sound
    samples and 100 faulty ones. A drift ramps to twice the size. An alarm that shows without the fault too earns no
    credit, and the last verdict decides who was named. False alarms are counted in up to 32 stretches of 10,000
    samples, or 4 of 1,500 for a slow method.

    --compare designs each method on the first 60% of any normal RECORD of 500 samples or more, and changes no file. A
    method's points are the percentage named right, less that `definite` but wrong, less 5 for each 1% of the time in
    false alarm. If a slow method applies, all get its shorter trials, so raise --trials.
    """
    config = load_config(config_path)
    sections = (chosen_sections if comparing else working_sections)(config, section_names)
    protect_inputs(report_path, [*config.files, *record_paths])
    names = [tag for section in sections for tag in section.model.roles.tags]
    sizes = dict(_size(text, names) for text in size_texts)
    sections = [each.for_calibration() for each in sections] if comparing else sections
    record = load_for_sections(record_paths, reading, sections)
    sections = served_by(record, sections)
    tried = [kind for kind in KINDS if kind in kinds or not kinds]

    def shown(measure: Callable[..., _Result], lines: Callable[[_Result], Iterator[str]]) -> list[_Result]:
        results: list[_Result] = []
        with progress_bar("Evaluating", len(sections)) as progress:
            for section in sections:
                results.append(
                    measure(
                        section, config.tags, record, sizes, tried, trials, lambda share: progress(len(results) + share)
                    )
                )
        if as_json:
            click.echo(json.dumps({"version": 1, "sections": list(map(asdict, results))}, indent=2, allow_nan=False))
        else:
            click.echo("\n\n".join("\n".join(lines(result)) for result in results))
        return results

    if comparing:
        comparisons = shown(compare, _ranking)
        if report_path:
            from agent.reports.comparison import write_comparison_report

            write_comparison_report(report_path, record.path, comparisons)
    else:
        evaluations = shown(evaluate, lambda result: _report(result, config.tags))
        if report_path:
            from agent.reports.evaluation import write_evaluation_report

            write_evaluation_report(report_path, config, record.path, evaluations)
    if report_path:
        click.echo(f"The report is in {report_path}.", err=as_json)


def _ranking(found: Comparison) -> Iterator[str]:
    yield f"Section {found.section}: {wording.advice(found)}"
    yield wording.basis(found)
    yield from aligned([wording.HEADS, *wording.rows(found)], indent=2)
    for title, lines in (("Not tried", wording.reasons(found)), ("Notes", wording.remarks(found))):
        if lines:
            yield f"\n{title}:"
            yield from (f"  {line}" for line in lines)


def _size(text: str, names: Sequence[str]) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        size = float(number)
    except ValueError:
        size = math.nan
    if not name or not 1 / _MAX_SIZE <= size <= _MAX_SIZE:
        raise InputError(f"--size {text}: write a tag and a number from 1e-15 to 1e15, such as {names[0]}=0.5.")
    if name not in names:
        raise InputError(f"--size {text}: no tag is called {name!r}. {suggest(name, names)}")
    return name, size


def _report(result: Evaluation, tags: Mapping[str, Tag]) -> Iterator[str]:
    yield f"Section {result.section}: method {result.method}, every {format_duration(result.period_s)}"
    yield words.false_alarms(result)
    yield f"\nInjected faults, each watched for {format_duration(result.fault_s)}. Delay and size error are medians."
    heads = ("tag", "fault", "size", "detected", "right tag", "listed", "delay", "size error", "named as")
    yield from aligned([heads, *(_row(score, tags[score.tag].unit) for score in result.scores)], indent=2)
    for kind in KINDS:
        if scores := [score for score in result.scores if score.kind == kind]:
            yield ""
            yield from _confusion(kind, scores)
    yield ""
    yield from result.notes


def _row(score: Score, unit: str) -> tuple[str, ...]:
    return (
        score.tag,
        score.kind,
        "-" if score.size is None else f"{score.size:g} {unit}",
        *(f"{count}/{score.trials}" for count in (score.detected, score.right, score.listed)),
        "-" if score.delay_s is None else f"{score.delay_s:g}s",
        "-" if score.size_error is None else f"{score.size_error:.0%}",
        words.tally(score.kinds_named) or "-",
    )


def _confusion(kind: str, scores: Sequence[Score]) -> Iterator[str]:
    trials, right = sum(score.trials for score in scores), sum(score.right for score in scores)
    line = f"{kind.title()}: right tag in {right} of {trials}"
    if wrong := sum(score.definite_but_wrong for score in scores):
        line += f"; definite about a wrong one in {wrong}"
    if kind == "spike":
        line += f"; an alarm in {sum(score.alarmed for score in scores)}"
    yield f"{line}."
    if right == trials:
        return
    suspects = list(dict.fromkeys([*(score.tag for score in scores), *(name for s in scores for name in s.blamed)]))
    wide = len(suspects) > _MATRIX_UP_TO
    rows = [["fault on / blamed", *(["tags"] if wide else suspects), "no one", "missed"]]
    for score in scores:
        blamed = [words.tally(score.blamed)] if wide else [score.blamed.get(name, 0) for name in suspects]
        rows.append([score.tag, *(str(n or ".") for n in (*blamed, score.unexplained, score.trials - score.detected))])
    yield from aligned(rows, indent=2)
