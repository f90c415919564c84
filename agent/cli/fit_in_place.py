"""`plantwatch fit --config`."""

import math
import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from agent.cli.feedback import load_record, progress_bar, report_record, with_states
from agent.cli.options import chosen_sections
from agent.cli.report_option import protect_inputs
from agent.commission.site_fit import Result, fit_sections
from agent.config.loader import load_config
from agent.config.stretches import Stretch
from agent.errors import InputError
from agent.records import RecordOptions
from agent.wording.formats import listing, plural


def fit_in_place(
    config_path: Path,
    names: Sequence[str],
    record_paths: Sequence[Path],
    reading: RecordOptions,
    interval_s: float | None,
    exclusions: Sequence[Stretch],
    report_path: Path | None,
    *,
    force: bool,
) -> None:
    config = load_config(config_path)
    protect_inputs(report_path, [*config.files, *record_paths])
    sections = [
        replace(each, plan=replace(each.plan, exclude=(*each.plan.exclude, *exclusions)))
        for each in chosen_sections(config, names)
    ]
    tags = [tag for each in sections for tag in each.columns]
    period_s = math.gcd(*(round(1000 * (each.plan.period_s or 0)) for each in sections)) / 1000
    record = load_record(record_paths, with_states(reading, sections), tags or None, period_s or None, optional=True)
    report_record(record, filter(record.has, tags))
    outcomes, said = [], set[str]()
    with progress_bar("Fitting", len(sections)) as progress:
        for outcome in fit_sections(
            config, sections, record, [each.name for each in record_paths], interval_s, force=force
        ):
            outcomes.append(outcome)
            progress(len(outcomes))
            # What is said of one unit, but for its numbers, need not be said of each copy.
            notes = [
                each
                for each in outcome.notes
                if outcome.result == Result.FAILED or "already break" in each or re.sub(r"\d", "", each) not in said
            ]
            said.update(re.sub(r"\d", "", each) for each in notes)
            if outcome.result != Result.KEPT or notes:
                head = f"[{len(outcomes)}/{len(sections)}] {outcome.section}: {outcome.result}."
                click.echo("\n  ".join([head, *notes]), file=sys.stdout)
    counts = Counter(each.result for each in outcomes)
    tally = ", ".join(f"{counts[each]:,} {each}" for each in Result if counts[each])
    click.echo(f"Of {plural(len(sections), 'section')}: {tally}.")
    fitted = {each.section: each.notes for each in outcomes if each.result == Result.FITTED}
    if report_path and fitted:
        from agent.reports.fit import write_fit_report

        with progress_bar("Reporting"):
            write_fit_report(report_path, config_path, record, fitted)
        click.echo(f"The report is in {report_path}.")
    if failed := [each.section for each in outcomes if each.result == Result.FAILED]:
        raise InputError(f"Not fitted: {listing(failed)}. The lines above give the reasons.")
    click.echo(f"Next: `plantwatch check {config_path}`.{' A running agent needs a reload.' * bool(fitted)}")
