"""`plantwatch health`."""

import csv
import io
import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import click

from agent.cli.feedback import load_findings, progress_bar
from agent.cli.options import (
    config_argument,
    findings_option,
    record_options,
    sections_option,
    since_option,
    state_dir_option,
    until_option,
    working_sections,
)
from agent.cli.report_option import protect_inputs, report_option
from agent.cli.tables import aligned
from agent.cli.upkeep_options import load_running, optional_records
from agent.commission.upkeep.health import examine
from agent.config.loader import load_config
from agent.errors import InputError
from agent.monitor.worklist import WorkItem, worst_first
from agent.records import RecordOptions
from agent.reports import work_items
from agent.runtime.store.findings_file import read_findings
from agent.wording.formats import spreadsheet_text

JSON_VERSION = 1


@click.command("health")
@config_argument
@optional_records
@since_option
@until_option
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@findings_option
@report_option
@sections_option
@state_dir_option
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    since: float | None,
    until: float | None,
    as_json: bool,
    as_csv: bool,
    findings_path: Path | None,
    report_path: Path | None,
    section_names: tuple[str, ...],
    state_dir: Path | None,
    reading: RecordOptions,
) -> None:
    """List each tag's offset and how well it is watched, worst first. Without a RECORD, from the agent's history.

    It applies the findings that have been entered, or else those of --findings.
    """
    if as_json and as_csv:
        raise InputError("Give --json or --csv, not both.")
    config = load_config(config_path).in_folder(state_dir)
    protect_inputs(report_path, [*config.files, *record_paths, *filter(None, [findings_path])])
    if findings_path:
        findings = load_findings(findings_path, config, reading)
    else:
        findings = read_findings(config.finding_folders, lambda trouble: click.echo(trouble, err=True))
    sections = working_sections(config, section_names)
    reading = replace(reading, keep_codes=True)
    runs, examined = load_running(record_paths, reading, sections, config.state_dir, since, until), []
    for name, running in runs.items():
        with progress_bar(f"Examining {name}") as progress:
            examined.append(examine(config.sections[name], config.tags, running, progress, findings))
    items = worst_first(each.snapshot for each in examined)
    if as_json:
        click.echo(_json(items))
    elif as_csv:
        click.echo(_csv(items).encode(), nl=False)
    else:
        click.echo(work_items.headline(items))
        for line in (*aligned(work_items.table(items)), *_calibrations(items), *work_items.notes(examined)):
            click.echo(line)
    if report_path:
        from agent.reports.worklist import write_worklist

        write_worklist(report_path, config, examined, items)
        click.echo(f"The report is in {report_path}.", err=as_json or as_csv)


def _calibrations(items: Sequence[WorkItem]) -> list[str]:
    table = work_items.calibrations(items)
    return ["", *aligned(table), ""] if len(table) > 1 else []


def _json(items: Sequence[WorkItem]) -> str:
    sections: dict[str, dict[str, dict[str, object]]] = {}
    for item in items:
        figures = {key: value for key, value in item._asdict().items() if key not in ("section", "tag")}
        sections.setdefault(item.section, {"tags": {}})["tags"][item.tag] = figures
    return json.dumps({"version": JSON_VERSION, "sections": sections}, indent=2)


def _csv(items: Sequence[WorkItem]) -> str:
    text = io.StringIO()
    flat = ((*item[:-1], work_items.drifts(item)) for item in items)
    rows = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in each] for each in flat)
    csv.writer(text).writerows([(*WorkItem._fields[:-1], "past_drifts_per_day"), *rows])
    return text.getvalue()
