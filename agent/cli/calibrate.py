"""`plantwatch calibrate`."""

from collections.abc import Iterator
from pathlib import Path

import click

from agent.cli.feedback import load_for_sections, progress_bar, report_trouble
from agent.cli.options import (
    chosen_sections,
    config_argument,
    exclude_option,
    interval_option,
    record_options,
    records_argument,
    sections_option,
    step_response_option,
)
from agent.cli.report_option import protect_inputs, report_option
from agent.cli.tables import aligned
from agent.commission.calibration import EquationFit, calibrate_sections, fit_equations
from agent.commission.columns import served_by
from agent.commission.provenance import restamped
from agent.commission.site_copy import copy_rest, places_in
from agent.commission.step_responses import read_step_responses
from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.config.stretches import Stretch
from agent.records import RecordOptions
from agent.reports import equation_fit as words


@click.command("calibrate")
@config_argument
@records_argument
@sections_option
@interval_option
@exclude_option
@step_response_option
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write the calibrated models there, with a copy of CONFIG, and leave your own files as they are.",
)
@report_option
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    section_names: tuple[str, ...],
    interval_s: float | None,
    exclusions: tuple[Stretch, ...],
    response_paths: tuple[Path, ...],
    out: Path | None,
    report_path: Path | None,
    reading: RecordOptions,
) -> None:
    """Set each model's baseline and thresholds from a RECORD of normal running.

    For equations, it estimates the `uncertain` parameters, and says how well each measurement is predicted.

    Without --out the model files are rewritten, and keep their structure. Readings outside a tag's `range` are left
    out, and so are suspended times. If any section cannot be calibrated, no model is written.
    """
    config = load_config(config_path)
    protect_inputs(report_path, [*config.files, *record_paths])
    places = places_in(out, config) if out else {}
    sections = chosen_sections(config, section_names)
    if modelled := [each for each in sections if each.fitted]:
        report_trouble(each for each in sections if not each.fitted)
    sections = [each.for_calibration() for each in modelled or sections]
    responses = read_step_responses(response_paths, [(each.method, each.model.roles) for each in sections])
    record = load_for_sections(record_paths, reading, sections, exclusions)
    sections = served_by(record, sections)
    fits = fit_equations(sections, config.tags, record)
    for fit in fits.values():
        click.echo("\n".join(_lines(fit)))
    try:
        with progress_bar("Calibrating") as progress:
            calibrated = calibrate_sections(sections, config.tags, record, progress, interval_s, responses, fits)
        for note in calibrated.notes:
            click.echo(note)
        for path, model in calibrated.models.items():
            save_model(
                places.get(path, path), restamped(model, "calibrate", [each.name for each in record_paths], record)
            )
            click.echo(f"Wrote {places.get(path, path)}.")
        if out:
            copy_rest(config, places, set(calibrated.models))
            click.echo(f"Run `check`, `replay` and `run` on {places[config.path.resolve()]}.")
        sections = [each.with_model(calibrated.models[each.model_path.resolve()]) for each in sections]
    finally:  # it is most use when the equations could not be calibrated
        if report_path:
            from agent.reports.calibration import write_calibration_report

            write_calibration_report(report_path, sections, config.tags, record, fits)
            click.echo(f"The report is in {report_path}.")
        for fit in (each for each in fits.values() if words.warning(each)):
            click.echo(f"WARNING: {fit.section.name}: {words.warning(fit)}", err=True)


def _lines(fit: EquationFit) -> Iterator[str]:
    yield f"The equations of {fit.section.name}:"
    if fit.estimates:
        yield from aligned(words.parameters(fit), indent=2)
    yield from (f"  {each}" for each in (*words.remarks(fit), words.about_predictions(fit)))
    yield from aligned(words.predictions(fit), indent=2)
    if not words.warning(fit):
        yield f"  {words.verdict(fit)}"
