"""`relearn` for a running agent. Nobody reads its output, so a refusal goes to the journal."""

import sys
import time
from pathlib import Path

import click

from agent.cli.main import cli, prepare_process


def relearn(config: str, state_dir: str, section: str, since: str, by: str) -> None:
    prepare_process()
    options = (
        f"--state-dir={state_dir}",
        f"--section={section}",
        f"--since={since}",
        f"--by={by}",
        "--cautious",
        "--yes",
    )
    try:
        cli(["relearn", config, *options], standalone_mode=False)
    except Exception as error:
        from agent.monitor.events import Event
        from agent.runtime.store.journal_file import add_events
        from agent.wording.sections import NOT_RELEARNED

        why = error.format_message() if isinstance(error, click.ClickException) else repr(error)
        add_events(Path(state_dir), [Event(time.time(), section, "relearn", NOT_RELEARNED.format(why=why), by)])


if __name__ == "__main__":
    relearn(*sys.argv[1:])
