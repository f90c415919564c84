"""Commands that other processes leave for the agent. Each goes in the transaction that stores what it did."""

import json
import sqlite3
import uuid
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from agent.config.codec import DecodeError, decode, encode
from agent.monitor.commands import Acknowledge, Command, Remark, Shelve, Unshelve
from agent.monitor.events import AGENT
from agent.runtime.store.journal_file import transaction
from agent.wording.sections import IGNORED

KINDS = {kind.__name__.lower(): kind for kind in (Acknowledge, Shelve, Unshelve)}


def leave(state_dir: Path, commands: Iterable[Command]) -> set[str]:
    """Gives their tickets."""
    rows = [(uuid.uuid4().hex, type(each).__name__.lower(), json.dumps(encode(each))) for each in commands]
    with transaction(state_dir) as database:
        database.executemany("INSERT INTO inbox VALUES (?, ?, ?)", rows)
    return {ticket for ticket, _, _ in rows}


def waiting(database: sqlite3.Connection) -> list[Command]:
    """Oldest first. One that cannot be read becomes a remark that says so."""
    commands = []
    for ticket, kind, fields in database.execute("SELECT * FROM inbox ORDER BY rowid"):
        try:
            command = decode(KINDS[kind], json.loads(fields))
        except (KeyError, ValueError, DecodeError):
            command = Remark("", AGENT, "ignored", IGNORED.format(command=kind, why="this version cannot read it"))
        commands.append(replace(command, ticket=ticket))
    return commands
