"""What `acknowledge`, `shelve` and `unshelve` share: finding the alarm, and leaving the command for the agent."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from agent.cli.alarms import line_of
from agent.cli.options import by_option, chosen_sections, config_argument, sections_option, state_dir_option, user_name
from agent.config.loader import load_config
from agent.config.schema import Config
from agent.errors import InputError, suggest
from agent.monitor.commands import AlarmCommand
from agent.runtime.store import inbox
from agent.runtime.store.journal_file import read_journal, read_only

ANSWER_S = 3.0  # a running agent looks every second
_LOOK_EVERY_S = 0.05


def alarm_arguments(function: Callable[..., None]) -> Callable[..., None]:
    return config_argument(click.argument("name")(by_option(sections_option(state_dir_option(function)))))


def tell_agent(
    kind: type[AlarmCommand],
    config_path: Path,
    name: str,
    by: str | None,
    section_names: tuple[str, ...],
    state_dir: Path | None,
    **details: Any,
) -> None:
    config = load_config(config_path)
    state_dir, by, verb = state_dir or config.state_dir, by or user_name(), kind.__name__.lower()
    latest = max((row["sequence"] for row in read_journal(state_dir, last=1)), default=0)
    targets = _targets(config, name, section_names, state_dir)
    tickets = inbox.leave(state_dir, [kind(section, by, alarm, **details) for section, alarm in targets.items()])
    if not _taken(state_dir, tickets):
        click.echo(f"No agent is running on {state_dir}, or it is busy. It will {verb} {name} as soon as it can.")
        return
    rows = [row for row in read_journal(state_dir, after=latest) if row["section"] in targets and row["by"] == by]
    for row in rows:
        click.echo(line_of(row))
    if not rows:
        click.echo(f"{name} has no alarm to {verb}.")


def _targets(config: Config, name: str, section_names: tuple[str, ...], state_dir: Path) -> dict[str, str | None]:
    """The sections that `name` leads to, each with the alarm that is meant, or None for all."""
    sections = {each.name: each.suspects for each in chosen_sections(config, section_names)}
    blaming = [section for section, suspects in sections.items() if name in suspects]
    if name in sections and blaming and not section_names:
        raise InputError(f"{name!r} is both a section and a tag. Add --section to mean the tag, or give an alarm's id.")
    if blaming:
        return dict.fromkeys(blaming, name)
    if name in sections:
        return {name: None}
    with read_only(state_dir) as database:
        numbered = database.execute("SELECT 1 FROM pragma_table_info('transitions') WHERE name = 'alarm'").fetchone()
        row = numbered and database.execute("SELECT section FROM transitions WHERE alarm = ?", (name,)).fetchone()
    if row and row[0] in sections:
        return {row[0]: name}
    known = {*sections, *(tag for suspects in sections.values() for tag in suspects)}
    raise InputError(f"{name!r} is no section or tag of {config.path}, nor an id from `alarms`. {suggest(name, known)}")


def _taken(state_dir: Path, tickets: set[str]) -> bool:
    ends = time.monotonic() + ANSWER_S
    with read_only(state_dir) as database:
        while tickets & {each.ticket for each in inbox.waiting(database)}:
            if time.monotonic() > ends:
                return False
            time.sleep(_LOOK_EVERY_S)
    return True
