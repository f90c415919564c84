"""`plantwatch fit`."""

import contextlib
import csv
import re
from dataclasses import replace
from pathlib import Path

import click

from agent.cli.feedback import load_record, progress_bar, report_record
from agent.cli.options import (
    exclude_option,
    force_option,
    interval_option,
    record_options,
    records_argument,
    site_option,
    step_response_option,
)
from agent.cli.report_option import protect_inputs, report_option
from agent.commission.advice import advice_for
from agent.commission.exclusions import Exclusion, without
from agent.commission.fitting import fit_model
from agent.commission.proposal import propose
from agent.commission.proposal.wording import remarks, role_flags
from agent.commission.sensitivity import with_detectable
from agent.commission.site import CONFIG_NAME, fitted_config, model_name, refuse_changes, write_files
from agent.commission.step_responses import read_step_responses
from agent.config.model_file import model_text
from agent.diagnosis.declared import StepResponse
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel, check_roles
from agent.durations import format_duration
from agent.errors import InputError, as_input_error
from agent.methods.table import DEFAULT_METHOD, METHODS
from agent.records import Record, RecordOptions
from agent.records.reader import read_record


def _tags(text: str) -> tuple[str, ...]:
    """Names between commas. A name that holds a comma goes in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return tuple(cell.strip() for cell in cells if cell.strip())


def _section_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", text):
        raise ValueError("use up to 100 letters, digits, '_', '-' and '.'")
    return text


@click.command("fit")
@records_argument
@click.option(
    "--outputs", type=_tags, metavar="A,B", help="Measurements that respond to the process.  [default: proposed]"
)
@click.option(
    "--inputs",
    default="",
    type=_tags,
    metavar="C,D",
    help="Measurements that drive it. Put a name with a comma in double quotes.",
)
@click.option("--controlled", default="", type=_tags, metavar="C", help="Inputs that a loop holds at set point.")
@click.option(
    "--method", default=DEFAULT_METHOD, type=click.Choice(list(METHODS)), show_default=True, help="Of diagnosis."
)
@click.option(
    "--section", default="plant", type=_section_name, metavar="NAME", show_default=True, help="The section's name."
)
@interval_option
@exclude_option
@step_response_option
@site_option
@force_option
@report_option
@record_options
def command(
    record_paths: tuple[Path, ...],
    outputs: tuple[str, ...] | None,
    inputs: tuple[str, ...],
    controlled: tuple[str, ...],
    method: str,
    section: str,
    interval_s: float | None,
    exclusions: tuple[Exclusion, ...],
    response_paths: tuple[Path, ...],
    out: Path,
    force: bool,
    report_path: Path | None,
    reading: RecordOptions,
) -> None:
    """Learn models and thresholds from a RECORD of normal running. Without --outputs, propose sections and roles.

    It writes `plantwatch.yaml` and `NAME.model.json`. To fit again and keep an edited config, fit into another folder
    and copy the model over.

    A section holds up to 80 tags. It needs 100 good samples, and uses the last 200,000. A proposal compares at most
    2,000 tags, over the last 50,000 samples or ten million values.
    """
    given = Roles(outputs or (), inputs, controlled)
    if outputs is not None:
        with as_input_error():
            check_roles(given)
    elif inputs or controlled:
        raise InputError("--inputs and --controlled need --outputs. Leave all three out to have roles proposed.")
    protect_inputs(report_path, [*record_paths, *response_paths, out / CONFIG_NAME, *out.glob(model_name("*"))])
    record = without(load_record(record_paths, reading, given.tags if outputs else None), exclusions)
    sections = {section: given} if outputs else _proposed(record, section)
    tags = [tag for roles in sections.values() for tag in roles.tags]
    report_record(record, tags)
    responses = read_step_responses(response_paths, [(method, roles) for roles in sections.values()])
    config_path = out / CONFIG_NAME
    if not force:
        refuse_changes({config_path: fitted_config(sections, record.period_s, method)})

    models, notes = _fitted(record, sections, method, interval_s, responses)
    with contextlib.suppress(InputError):
        # The other columns are read apart, so that none of them can change or spoil the fit.
        whole = without(read_record(record_paths, reading, None, record.period_s), exclusions) if outputs else record
        models = {name: replace(model, advice=advice_for(model, method, whole)) for name, model in models.items()}
    files = {out / model_name(name): model_text(model) for name, model in models.items()}
    config = fitted_config({name: model.roles for name, model in models.items()}, record.period_s, method)
    write_files({**files, config_path: config}, force)
    click.echo(f"Fitted {len(record.times):,} samples, {format_duration(record.period_s)} apart.")
    click.echo(f"Wrote {config_path} and {', '.join(map(str, files))}.")
    if report_path:
        from agent.reports.fit import write_fit_report

        with progress_bar("Reporting"):
            write_fit_report(report_path, config_path, record, notes)
        click.echo(f"The report is in {report_path}.")
    click.echo(f"Next: `plantwatch check {config_path}`.")


def _proposed(record: Record, stem: str) -> dict[str, Roles]:
    try:
        with progress_bar("Relating tags"):
            proposal = propose(record.names, record.values, record.period_s)
    except InputError as error:
        raise InputError(f"{record.path}: {error}") from error
    for line in remarks(proposal):
        click.echo(line)
    if not proposal.sections:
        raise InputError(
            f"{record.path}: no two usable tags move together, so there are no roles to propose. "
            "Export a longer period in which the plant moves, or give --outputs and --inputs."
        )
    several = len(proposal.sections) > 1
    sections = {f"{stem}-{number}" if several else stem: roles for number, roles in enumerate(proposal.sections, 1)}
    click.echo("Proposed from the record alone. To change a section, edit its options and give them to `fit`:")
    for name, roles in sections.items():
        click.echo(f"  {role_flags(name, roles)}")
    return sections


def _fitted(
    record: Record, sections: dict[str, Roles], method: str, interval_s: float | None, responses: list[StepResponse]
) -> tuple[dict[str, SectionModel], dict[str, list[str]]]:
    """One section that cannot be fitted does not cost the others."""
    models, said = {}, {}
    for name, roles in sections.items():
        values = record.columns(roles.tags)
        try:
            with progress_bar(f"Fitting {name}") as progress:
                models[name], notes = fit_model(values, roles, record.period_s, method, progress, interval_s, responses)
                models[name] = with_detectable(models[name], method, values)
            said[name] = notes
        except InputError as error:
            if len(sections) == 1:
                raise InputError(f"{record.path}: {error}") from error
            notes = [f"left out, so nothing checks {', '.join(roles.tags)}. {error}"]
        for note in notes:
            click.echo(f"{name}: {note}" if len(sections) > 1 else note)
    if not models:
        raise InputError(f"{record.path}: no section could be fitted. The lines above give the reasons.")
    return models, said
