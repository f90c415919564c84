"""`plantwatch fit`."""

import contextlib
import csv
import re
import sys
from dataclasses import replace
from pathlib import Path

import click
from click.core import ParameterSource

from agent.cli.feedback import load_index, load_record, progress_bar, report_record
from agent.cli.fit_in_place import fit_in_place
from agent.cli.options import (
    FILE,
    FOLDER,
    exclude_option,
    force_option,
    index_option,
    interval_option,
    record_options,
    records_argument,
    step_response_option,
)
from agent.cli.report_option import protect_inputs, report_option
from agent.commission.advice import advice_for
from agent.commission.exclusions import without
from agent.commission.planned_fit import Job, fit_job
from agent.commission.proposal import propose
from agent.commission.proposal.loops import is_command
from agent.commission.proposal.wording import remarks, role_flags
from agent.commission.site import CONFIG_NAME, fitted_config, refuse_changes, write_files
from agent.commission.step_responses import read_step_responses
from agent.config.model_file import model_text
from agent.config.schema import Plan, Section
from agent.config.sections import model_name
from agent.config.stretches import Stretch
from agent.diagnosis.declared import StepResponse
from agent.diagnosis.interface import Roles
from agent.diagnosis.model import SectionModel, check_roles
from agent.durations import format_duration
from agent.errors import InputError, as_input_error
from agent.methods.table import DEFAULT_METHOD, METHODS
from agent.records import Record, RecordOptions
from agent.records.reader import read_record
from agent.wording.formats import listing

_COMMANDS = (
    "By the names, these are a controller's own, and no instruments: {tags}. A set point vouches for any reading that "
    "its loop holds, right or wrong. Declare them under `loops`, as `plantwatch propose` does."
)


def _tags(text: str) -> tuple[str, ...]:
    """Names between commas. A name that holds a comma goes in double quotes."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return tuple(cell.strip() for cell in cells if cell.strip())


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
@click.option(
    "--controlled", default="", type=_tags, metavar="C", help="Outputs or inputs that a loop holds at set point."
)
@click.option(
    "--method", default=DEFAULT_METHOD, type=click.Choice(list(METHODS)), show_default=True, help="Of diagnosis."
)
@click.option(
    "--section",
    "names",
    multiple=True,
    metavar="NAME",
    help="The section's name, by default `plant`. With --config: only this one, and it may be repeated.",
)
@click.option("--config", "config_path", type=FILE, metavar="FILE", help="Fit this config's sections in place.")
@index_option
@interval_option
@exclude_option
@step_response_option
@click.option("--out", type=FOLDER, metavar="DIR", help="Without --config: the folder for a new config and model.")
@force_option
@report_option
@record_options
def command(
    record_paths: tuple[Path, ...],
    outputs: tuple[str, ...] | None,
    inputs: tuple[str, ...],
    controlled: tuple[str, ...],
    method: str,
    names: tuple[str, ...],
    config_path: Path | None,
    index_path: Path | None,
    interval_s: float | None,
    exclusions: tuple[Stretch, ...],
    response_paths: tuple[Path, ...],
    out: Path | None,
    force: bool,
    report_path: Path | None,
    reading: RecordOptions,
) -> None:
    """Learn models and thresholds from a RECORD of normal running.

    With --config, it fits on all cores the sections whose model is missing, or whose keys or readings have changed, and
    writes only their model files. --force fits them all. The exit status is 2 if any could not be fitted.

    With --out, it writes `plantwatch.yaml` and `NAME.model.json`, for the roles that you give or else that it proposes.

    A section holds up to 80 tags. It needs 100 good samples, and uses the last 200,000. A proposal compares at most
    2,000 tags, over the last 50,000 samples or ten million values.
    """
    if config_path:
        method_given = click.get_current_context().get_parameter_source("method") != ParameterSource.DEFAULT
        if out or outputs or inputs or controlled or response_paths or index_path or method_given:
            raise InputError("--config says what the sections are. Leave out --out, --index, --method and the roles.")
        fit_in_place(config_path, names, record_paths, reading, interval_s, exclusions, report_path, force=force)
        return
    if out is None:
        raise click.UsageError("Give --config FILE to fit its sections, or --out DIR for a new one.")
    section = names[-1] if names else "plant"
    if not re.fullmatch(r"\w[\w.-]{0,99}", section):
        raise click.BadParameter("use up to 100 letters, digits, '_', '-' and '.'", param_hint="'--section'")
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
    if commands := [tag for tag in tags if is_command(tag, tags)]:
        click.echo(_COMMANDS.format(tags=listing(commands)), file=sys.stderr)
    responses = read_step_responses(response_paths, [(method, roles) for roles in sections.values()])
    config_path = out / CONFIG_NAME
    index = load_index(index_path, tags, reading) if index_path else {}
    if not force:
        refuse_changes({config_path: fitted_config(sections, record.period_s, method, index)})

    models, notes = _fitted(record, [each.name for each in record_paths], sections, method, interval_s, responses)
    with contextlib.suppress(InputError):
        # The other columns are read apart, so that none of them can change or spoil the fit.
        whole = without(read_record(record_paths, reading, None, record.period_s), exclusions) if outputs else record
        models = {name: replace(model, advice=advice_for(model, method, whole)) for name, model in models.items()}
    files = {out / model_name(name): model_text(model) for name, model in models.items()}
    config = fitted_config({name: model.planned for name, model in models.items()}, record.period_s, method, index)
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
    record: Record,
    files: list[str],
    sections: dict[str, Roles],
    method: str,
    interval_s: float | None,
    responses: list[StepResponse],
) -> tuple[dict[str, SectionModel], dict[str, list[str]]]:
    """One section that cannot be fitted does not cost the others."""
    models, said = {}, {}
    for name, roles in sections.items():
        plan = Section(name, record.period_s, method, Path(), SectionModel(roles, 1), plan=Plan(roles))
        job = replace(Job.of(plan, {}, record, files), interval_s=interval_s, responses=responses)
        try:
            with progress_bar(f"Fitting {name}") as progress:
                models[name], notes = fit_job(job, progress)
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
