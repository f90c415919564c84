"""`plantwatch propose`."""

from pathlib import Path

import click

from agent.cli.feedback import load_index, load_record, progress_bar, report_record
from agent.cli.options import FOLDER, exclude_option, index_option, record_options, records_argument
from agent.commission.exclusions import without
from agent.commission.proposal.config_text import config_text
from agent.commission.proposal.site import propose_site, tag_names
from agent.commission.site import CONFIG_NAME, write_files
from agent.config.stretches import Stretch
from agent.errors import InputError, as_input_error
from agent.records import RecordOptions
from agent.reports.proposal import write_proposal
from agent.wording.formats import listing, plural, visible
from drivers.protocols import protocol_for

PAGE_NAME = "proposal.html"


@click.command("propose")
@records_argument
@click.option("--out", required=True, type=FOLDER, metavar="DIR", help="Folder for the config and its page.")
@index_option
@click.option(
    "--url", "urls", multiple=True, metavar="URL", help="Of the OPC UA server, or the Modbus device. May be repeated."
)
@exclude_option
@click.option("--force", is_flag=True, help="Replace a config that is there already.")
@record_options
def command(
    record_paths: tuple[Path, ...],
    out: Path,
    index_path: Path | None,
    urls: tuple[str, ...],
    exclusions: tuple[Stretch, ...],
    force: bool,
    reading: RecordOptions,
) -> None:
    """Propose a site's sections and roles from a RECORD of normal running. It fits nothing, and connects to nothing.

    It writes `plantwatch.yaml` to edit, and `proposal.html` to review. Units whose tags are named alike share one
    template. Tags named like `FIC1.PV`, `.SP`, `.OP` and `.MODE` make a loop. It goes by the last 50,000 samples, and
    takes 2,000 tags beside those of such units.
    """
    with as_input_error("--url: "):
        by_protocol = {protocol_for(url).name: url for url in urls}
    record = without(load_record(record_paths, reading), exclusions)
    report_record(record, ())
    names = tag_names(record)
    index = load_index(index_path, names, reading) if index_path else {}
    units = {name: visible(record.unit(heading)) for name, heading in zip(names, record.names, strict=True)}
    known = {name: ({"unit": units[name]} if units[name] else {}) | index.get(name, {}) for name in names}
    with progress_bar("Relating tags"):
        plan = propose_site(record)
    count = len(plan.sections.keys() | plan.loops_by_section)
    left_out, config = plan.left_out, out / CONFIG_NAME
    if not count:
        reasons = listing([f"{tag}: {why}" for tag, why in left_out.items()])
        raise InputError(f"{record.path}: no two usable tags move together ({reasons}). Export a longer period.")
    write_files({config: config_text(plan, known, by_protocol, exclusions)}, force)
    repeats = [f"{plural(len(each.family.units), 'unit')} share the template '{each.name}'." for each in plan.templates]
    used = f"{plural(len(names) - len(left_out), 'tag')} in {plural(count, 'section')}"
    cascades = f", with {plural(len(plan.slaves), 'cascade')}" * bool(plan.slaves)
    loops = [f"{plural(len(plan.loops), 'control loop')}{cascades}."] * bool(plan.loops)
    headline = " ".join([f"{used}, and {len(left_out):,} left out.", *repeats, *loops])
    descriptions = {name: str(keys.get("description", "")) for name, keys in index.items()}
    write_proposal(out / PAGE_NAME, listing([each.name for each in record_paths]), plan, descriptions, headline)
    click.echo(f"{headline}\nWrote {config}. Review it with {out / PAGE_NAME}.")
    records = " ".join(map(str, record_paths)) if len(record_paths) < 4 else "RECORD..."
    click.echo(f"Next: `plantwatch fit {records} --config {config}`.")
