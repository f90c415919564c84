"""`plantwatch calibrate`."""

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
from agent.commission.calibration import calibrate_sections
from agent.commission.columns import served_by
from agent.commission.provenance import restamped
from agent.commission.step_responses import read_step_responses
from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.config.stretches import Stretch
from agent.records import RecordOptions


@click.command("calibrate")
@config_argument
@records_argument
@sections_option
@interval_option
@exclude_option
@step_response_option
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    section_names: tuple[str, ...],
    interval_s: float | None,
    exclusions: tuple[Stretch, ...],
    response_paths: tuple[Path, ...],
    reading: RecordOptions,
) -> None:
    """Set each model's baseline and thresholds from a RECORD of normal running.

    The model files are rewritten and keep their structure. CONFIG is left as it is. Readings outside a tag's `range`
    are left out, and so are suspended times. If any section cannot be calibrated, no file changes.
    """
    config = load_config(config_path)
    sections = chosen_sections(config, section_names)
    if modelled := [each for each in sections if each.fitted]:
        report_trouble(each for each in sections if not each.fitted)
    sections = [each.for_calibration() for each in modelled or sections]
    responses = read_step_responses(response_paths, [(each.method, each.model.roles) for each in sections])
    record = load_for_sections(record_paths, reading, sections, exclusions)
    with progress_bar("Calibrating") as progress:
        calibrated = calibrate_sections(
            served_by(record, sections), config.tags, record, progress, interval_s, responses
        )
    for note in calibrated.notes:
        click.echo(note)
    for path, model in calibrated.models.items():
        save_model(path, restamped(model, "calibrate", [each.name for each in record_paths], record))
        click.echo(f"Wrote {path}.")
