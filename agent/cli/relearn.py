"""`plantwatch relearn`."""

import math
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import click

from agent.cli.feedback import progress_bar
from agent.cli.options import (
    config_argument,
    record_options,
    sections_option,
    since_option,
    state_dir_option,
    until_option,
    working_sections,
)
from agent.cli.tables import aligned
from agent.cli.upkeep_options import load_running, optional_records
from agent.commission.upkeep.relearning import DEAD, Relearned, relearn
from agent.commission.upkeep.swapping import swap, undo
from agent.config.loader import load_config
from agent.config.schema import Tag
from agent.diagnosis.model import SectionModel
from agent.errors import InputError
from agent.monitor.events import Event
from agent.records import RecordOptions
from agent.runtime.store.journal_file import add_events
from agent.wording import formats
from agent.wording.alarms import claim_with_odds


@click.command("relearn")
@config_argument
@optional_records
@since_option
@until_option
@click.option("--undo", "undoing", is_flag=True, help="Bring back the models that the last relearning replaced.")
@click.option("--dry-run", is_flag=True, help="Show old against new, and replace nothing.")
@click.option("--yes", is_flag=True, help="On a terminal, do not ask before replacing.")
@click.option("--cautious", is_flag=True, help="Refuse a stretch in which an instrument was frozen, broken or noisy.")
@click.option("--by", default="user", metavar="NAME", help="Who asked, for the journal.")
@sections_option
@state_dir_option
@record_options
def command(
    config_path: Path,
    record_paths: tuple[Path, ...],
    since: float | None,
    until: float | None,
    undoing: bool,
    dry_run: bool,
    yes: bool,
    cautious: bool,
    by: str,
    section_names: tuple[str, ...],
    state_dir: Path | None,
    reading: RecordOptions,
) -> None:
    """Take the running since TIME as normal, and replace the model. Without a RECORD, from the agent's history.

    It needs 200 samples, and a few thousand are better. It prints old against new, and warns of anything that looks
    like an instrument fault. The old model is kept beside the new, and the last ten relearnings can be undone.
    """
    if undoing:
        if record_paths or since is not None or until is not None or section_names or dry_run:
            raise InputError("--undo takes back the whole last relearning. Give it no record, time or section.")
        swapped = undo(config_path)
        said = {
            name: "The model from before the last relearning is back." for each in swapped for name in each.sections
        }
        click.echo(f"Brought back {formats.listing([each.model for each in swapped])}.")
        _journal(state_dir or load_config(config_path).state_dir, "undo", said, by)
        return
    if since is None:
        raise InputError("Give --since with the time from which the running has been normal, or --undo.")
    config = load_config(config_path)
    sections, state_dir = working_sections(config, section_names), state_dir or config.state_dir
    sections = [each for each in sections if each.fitted] or sections
    models, said = dict[Path, SectionModel](), {}
    for name, running in load_running(record_paths, reading, sections, state_dir, since, until).items():
        section = config.sections[name]
        path = section.model_path.resolve()
        with progress_bar(f"Relearning {name}") as progress:
            found = relearn(section, config.tags, running, progress, [each.name for each in record_paths])
        warnings = list(_warnings(found))
        click.echo("\n".join([*_comparison(found, config.tags), *(f"  Warning: {each}" for each in warnings)]))
        if cautious and (dead := [each.diagnosis for each in found.suspicious if each.diagnosis.kind in DEAD]):
            raise InputError(f"{dead[0].suspects[0]} was {dead[0].kind} in that time. Mend it first.")
        models[path] = found.merged_into(models.get(path))
        said[name] = " ".join([f"The running from {_between(found)} was taken as normal.", *warnings])
    if dry_run or not (yes or not sys.stdin.isatty() or click.confirm("Replace the old model?")):
        click.echo("Nothing was replaced.")
        return
    swapped = swap(config, models)
    click.echo(
        f"Replaced {formats.listing([each.model for each in swapped])}. A running agent takes this up by itself."
    )
    click.echo(f"To go back: `plantwatch relearn {config_path} --undo`.")
    _journal(state_dir, "relearn", said, by)


def _between(found: Relearned) -> str:
    return " to ".join(formats.utc(each) for each in found.running.times[[0, -1]])


def _comparison(found: Relearned, tags: Mapping[str, Tag]) -> Iterator[str]:
    section, old, new = found.section, found.old, found.new
    yield f"Section {section.name}: {found.running.read:,} samples, from {_between(found)}"
    rows = [("", "old", "new"), ("in alarm over this time", f"{old.in_alarm:.0%}", f"{new.in_alarm:.0%}")]
    for title, before, after in (
        ("reads above expected by", old.misfit, new.misfit),
        ("smallest error found", old.detectable, new.detectable),
    ):
        for tag, *sizes in zip(section.model.roles.tags, before, after, strict=True):
            if not all(map(math.isnan, sizes)):
                unit = section.unit(tag, tags)
                was, now = (
                    formats.amount(formats.rounded(each), unit) if math.isfinite(each) else "none" for each in sizes
                )
                rows.append((f"{tag}: {title}", was, now))
    yield from aligned(rows, indent=2)
    yield from (f"  {note}" for note in found.notes)


def _warnings(found: Relearned) -> Iterator[str]:
    for alarm in found.suspicious:
        share, claim = (
            formats.share(alarm.samples, len(found.running.times)),
            claim_with_odds(alarm.diagnosis, alarm.unit),
        )
        yield f"For {share} of the time this looks like an instrument fault: {claim}. Check that first."


def _journal(state_dir: Path, event: str, said: Mapping[str, str], by: str) -> None:
    try:
        add_events(state_dir, [Event(time.time(), name, event, message, by) for name, message in said.items()])
    except InputError as error:
        click.echo(f"The swap is done, but is not in the journal. {error}", err=True)
