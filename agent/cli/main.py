"""The `plantwatch` command. A command's module is imported only when that command runs."""

import importlib
import io
import os
import sys
import traceback
from typing import Any

import click

from agent.errors import InputError, missing_library

COMMANDS = {
    "demo": "Watch the agent find a fault in a simulated plant.",
    "init": "Write an example plant's config and model.",
    "simulate": "Serve a simulated plant or a record, or write a record.",
    "inspect": "Show what was understood of a historian export.",
    "propose": "Propose a whole site's sections, as a config to edit.",
    "fit": "Learn models and thresholds from normal running.",
    "calibrate": "Set a model's baseline and thresholds from normal running.",
    "browse": "List what an endpoint serves, as config to paste.",
    "record": "Log live tags to a record, where there is no historian.",
    "schema": "Print the config's JSON Schema, for editors.",
    "check": "Validate a config and report what it can detect.",
    "replay": "Run records through the diagnosis and list the alarms.",
    "evaluate": "Inject faults into a normal record and score the diagnosis.",
    "certificate": "Make the agent's own OPC UA certificate.",
    "trust": "Trust an OPC UA server's certificate.",
    "password": "Hash a password for a user of the status page.",
    "run": "Diagnose a live plant and write the flags back.",
    "alarms": "List, export or sum up the alarm journal.",
    "acknowledge": "Say that an alarm has been seen.",
    "shelve": "Silence an alarm for a time.",
    "unshelve": "End the shelving of an alarm.",
    "finding": "Record what a technician found, and act on it.",
    "notify": "List or try the destinations of notifications.",
    "history": "Export what the agent has read, as a record.",
    "health": "List each tag's offset and coverage, worst first.",
    "relearn": "Take recent running as normal, and replace the model.",
    "tags": "Print the HMI tags and their codes as CSV.",
}


class _Refusal(click.ClickException):
    exit_code = 2


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"agent.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _Refusal(str(error)) from error
        except ModuleNotFoundError as error:
            if message := missing_library(error):
                raise _Refusal(message) from error
            raise
        except BrokenPipeError:
            raise  # click ends quietly when the reader of a pipe leaves
        except EOFError as error:  # which click would take for the user's Ctrl-D, and call "Aborted!"
            where = traceback.extract_tb(error.__traceback__)[-1]
            raise click.ClickException(f"A file ended too soon ({error!r}), in {where.filename}.") from error
        except OSError as error:
            raise click.ClickException(str(error)) from error


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="plantwatch", prog_name="plantwatch")
def cli() -> None:
    """Names the faulty instrument in a running plant."""


def prepare_process() -> None:
    # The matrices are small, so BLAS threads only spin. BLAS reads these once, when numpy loads.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        # Redirected on Windows, they take a code page that lacks most of the world's tag names.
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            stream.reconfigure(encoding="utf-8", errors=stream.errors)


def main() -> None:
    prepare_process()
    cli(prog_name="plantwatch")


if __name__ == "__main__":
    main()
