"""`plantwatch check`."""

import asyncio
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click

from agent.cli.feedback import load_record
from agent.cli.options import FILE, chosen_sections, config_argument, record_options, sections_option
from agent.cli.report_option import protect_inputs, report_option
from agent.cli.tables import aligned
from agent.commission.advice import advice_for
from agent.commission.check import Reach, explanation, hidden_modes, reach
from agent.commission.endpoints.browse import printable
from agent.commission.endpoints.probe import probe
from agent.commission.provenance import in_words
from agent.config.loader import load_config
from agent.config.schema import Config, Section, Tag
from agent.durations import format_duration
from agent.errors import InputError
from agent.methods.table import METHODS
from agent.records import RecordOptions
from agent.reports import words
from agent.runtime.web.tls import load_certificate
from agent.wording import formats
from agent.wording.formats import degrees
from agent.wording.sections import OUT

_MATRIX_UP_TO = 12  # suspects; a wider table would not fit a terminal


@click.command("check")
@config_argument
@click.argument("record_paths", metavar="[RECORD]...", nargs=-1, type=FILE)
@report_option
@sections_option
@click.option("--connect", is_flag=True, help="Also read every tag and check the write targets. Writes nothing.")
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    section_names: tuple[str, ...],
    connect: bool,
    report_path: Path | None,
    reading: RecordOptions,
) -> None:
    """Validate CONFIG and its models, and report what each section can detect. Connects only with --connect.

    With a RECORD of normal running, it estimates which of its other columns would help most.

    --connect marks a tag `BAD`, and exits with 1, if it is unreadable, out of range or absurd. It marks one `odd` if it
    is far from the training record, and on Modbus suggests an `order`, `type` or `scale`. Write targets are checked
    without writing, so a Modbus device may still refuse them.
    """
    config = load_config(config_path)
    config.refuse_aliases()
    if config.page.tls:
        load_certificate(config.page.tls)
    sections = chosen_sections(config, section_names)
    protect_inputs(report_path, [*config.files, *record_paths])
    if record_paths:
        record = load_record(record_paths, reading)
        sections = [
            each
            if each.trouble
            else replace(each, model=replace(each.model, advice=advice_for(each.model, each.method, record)))
            for each in sections
        ]
    troubles: list[str] = []
    reported: dict[tuple[Path, str], str] = {}
    for section in sections:
        click.echo(f"Section {section.name}: method {section.method}, every {format_duration(section.period_s)}")
        first = (
            section.name if section.known else reported.setdefault((section.model_path, section.method), section.name)
        )
        try:
            if section.is_out:
                hidden_modes(section)  # which may be why it has no thresholds
            elif first != section.name:
                click.echo(f"  As for section {first}.")
            else:
                for line in _report(section, config.tags):
                    click.echo(f"  {line}")
        except InputError as error:
            troubles.append(str(error))
        if first == section.name and (warning := section.ignored_edits):
            click.echo(f"  {warning}")
        if section.trouble:
            click.echo(f"  It {'is out' if section.is_out else 'runs without its model'}. {OUT[section.trouble.kind]}")
            troubles.append(section.trouble.message)
    unwired = {tag for section in sections for tag in section.columns if config.tags[tag].point is None}
    verdict = f" for `replay`. To `run`, give addresses under `tags` ({len(unwired)} missing)" if unwired else ""
    if not troubles:
        click.echo(f"{config_path} is valid{verdict}.")
    if report_path and (working := [each for each in sections if not each.is_out]):
        from agent.reports.reach import write_check_report

        write_check_report(report_path, config, working)
        click.echo(f"The report is in {report_path}.")
    try:
        if connect:
            _check_plant(config, sections, every_tag=not section_names, unwired=unwired)
    finally:
        if troubles:
            raise InputError("\n".join(dict.fromkeys(troubles)))


def _check_plant(config: Config, sections: Sequence[Section], *, every_tag: bool, unwired: set[str]) -> None:
    names = config.tags if every_tag else dict.fromkeys(name for section in sections for name in section.columns)
    problems, odd = len(unwired), 0
    for name in sorted(unwired):
        click.echo(f"BAD  {name} has no address. Give it one under `tags`.")
    for endpoint, rows in asyncio.run(probe(config, [config.tags[name] for name in names], sections)).items():
        click.echo(f"Endpoint {endpoint}:")
        table = [(row.mark, row.name, printable(row.place), printable(row.remark)) for row in rows]
        for line in aligned(table, indent=2):
            click.echo(line)
        problems += sum(row.mark == "BAD" for row in rows)
        odd += sum(row.mark == "odd" for row in rows)
    if problems:
        raise click.ClickException(f"Problems found: {problems}. See the lines marked BAD. Nothing was written.")
    verdict = "Every tag can be read, but see the lines marked odd" if odd else "Every tag reads well"
    click.echo(f"{verdict}. Nothing was written.")


def _report(section: Section, tags: Mapping[str, Tag]) -> Iterator[str]:
    hidden, model = hidden_modes(section), section.fitted
    if model:
        yield in_words(model)
    if model and hidden is None and model.equations is None:
        yield "Observability: the model was fitted, so it holds only what the measurements show."
    elif hidden == []:
        yield "Observability: the outputs see every state of the model."
    for mode in hidden or ():
        yield f"Observability: no output sees {mode}. It decays, so the filter still settles."

    if model and model.tag_statistics is None and not METHODS[section.method].screens:
        yield "The model does not say how its readings behave, so frozen and spiking ones go unnamed. Run `calibrate`."

    found, names = reach(section), section.model.roles.tags
    sizes = dict(zip(names, section.model.detectable_by(section.method), strict=True)) | (
        found.detectable if found and not section.known else {}
    )
    sizes = {name: size for name, size in sizes.items() if not math.isnan(size)}
    rows = [("code", "suspect", "role", "smallest detectable bias" if sizes else "", "")]
    for code, name in enumerate(section.design.suspects, 1):
        size = _size(sizes[name], section.unit(name, tags)) if name in sizes else ""
        rows.append(
            (
                str(code),
                name,
                words.role(name, section.model.roles),
                size,
                tags[name].description if name in tags else "",
            )
        )
    yield from aligned(rows)
    yield from words.coverage(section, tags)
    yield from words.gating(section, tags)

    lines = explanation(section)
    yield from lines
    if found is None:
        if sizes and model:
            yield "Those sizes are from one trial on the calibration record, so they are rough."
        elif not lines:
            yield f"The method '{section.method}' gives no detectable sizes or look-alike groups."
        return
    yield "A sudden bias of that size is found about nine times in ten. A slow drift must grow larger first."
    if len(found.angles_deg) > 1:
        yield from _likeness(found)


def _likeness(found: Reach) -> Iterator[str]:
    yield "Degrees between the lasting signatures (90 is unmistakable, 0 is the same):"
    angles = found.angles_deg
    if len(angles) <= _MATRIX_UP_TO:
        rows = [(one, *("-" if one == other else degrees(row[other]) for other in row)) for one, row in angles.items()]
        yield from aligned([("", *angles), *rows], indent=2)
    else:
        nearest = {one: min((deg, other) for other, deg in row.items() if other != one) for one, row in angles.items()}
        rows = [(one, other, degrees(angle)) for one, (angle, other) in nearest.items()]
        yield from aligned([("suspect", "most like", "degrees"), *rows], indent=2)
    for group in found.groups:
        *others, last = group.suspects
        apart = f"{'up to ' if len(others) > 1 else ''}{degrees(group.widest_deg)} degrees apart"
        yield f"Cannot be told apart: {', '.join(others)} and {last} (signatures {apart})."
    if found.groups:
        yield "A slow fault in such a group may be blamed on another member. A sudden one is often named all the same."
    else:
        yield "Every pair of detectable faults can be told apart."


def _size(size: float, unit: str) -> str:
    return f"{formats.rounded(size)} {unit}" if math.isfinite(size) else "none: nothing checks this tag"
