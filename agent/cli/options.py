"""Arguments and options that several commands share."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.durations import parse_duration, parse_period
from agent.errors import InputError, suggest

if TYPE_CHECKING:
    from agent.commission.exclusions import Exclusion
    from agent.config.schema import Config, Section

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)

config_argument = click.argument("config_path", metavar="CONFIG", type=FILE)
records_argument = click.argument("record_paths", metavar="RECORD...", nargs=-1, required=True, type=FILE)
site_option = click.option("--out", required=True, type=FOLDER, metavar="DIR", help="Folder for the config and model.")
force_option = click.option("--force", is_flag=True, help="Replace a config or model that is there already.")
sections_option = click.option(
    "--section", "section_names", multiple=True, metavar="NAME", help="Only this section. May be repeated."
)
state_dir_option = click.option("--state-dir", type=FOLDER, metavar="DIR", help="Overrides state_dir, as for `run`.")
interval_option = click.option(
    "--false-alarm-interval",
    "interval_s",
    type=parse_duration,
    metavar="DURATION",
    help="The mean time between false alarms that you will accept. A new model has 30d; calibrate keeps a model's own.",
)
step_response_option = click.option(
    "--step-response",
    "response_paths",
    multiple=True,
    type=FILE,
    metavar="FAULT.csv",
    help="For the method wiener: the tags after a unit step of a fault, from your simulator. May be repeated.",
)


def _exclusion(text: str) -> "Exclusion":
    from agent.commission.exclusions import parse_exclusion

    return parse_exclusion(text)


exclude_option = click.option(
    "--exclude",
    "exclusions",
    multiple=True,
    type=_exclusion,
    metavar="START..END",
    help="Leave out a period that was not normal, such as 2024-01-31T14:00..2024-02-01T06:00, in UTC unless it says. "
    "An empty side reaches to that end of the record. May be repeated.",
)


def _encoding(name: str) -> str:
    try:
        b"ab".decode(name, "replace")
    except LookupError:
        raise ValueError("name an encoding such as utf-8, cp1250, cp1251, gbk, big5 or shift_jis") from None
    return name


def record_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags that say how to read a record. The command gets them as `reading: RecordOptions`."""

    @click.option(
        "--period",
        type=parse_period,
        metavar="DURATION",
        help="Time between the rows of a record with no times, such as 10s. A record with times is brought to it.",
    )
    @click.option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For dates such as 01/02/2024.")
    @click.option("--decimal", type=click.Choice(["point", "comma"]), help="For numbers such as 1,234.")
    @click.option("--timezone", metavar="ZONE", help="Of times that name none, such as Europe/Berlin. Default: UTC.")
    @click.option(
        "--time-unit", type=click.Choice(["s", "ms", "min", "h", "serial"]), help="Of times that are numbers."
    )
    @click.option("--max-gap", type=parse_duration, metavar="DURATION", help="The longest that a value is held.")
    @click.option("--encoding", type=_encoding, metavar="NAME", help="Of a text file, such as gbk or cp1251.")
    @click.option(
        "--header-line", type=click.IntRange(0), metavar="N", help="The line that names the columns; 0 for none."
    )
    @click.option("--time-column", metavar="COLUMN", help="By its heading, or its number from 1.")
    @click.option("--tag-column", metavar="COLUMN", help="The one that names each row's tag, in a long layout.")
    @click.option("--value-column", metavar="COLUMN", help="The one that holds the values.")
    @functools.wraps(command)
    def with_reading(**others: Any) -> None:
        from agent.records import RecordOptions

        flags = ("period", "date_order", "decimal", "timezone", "time_unit", "max_gap")
        layout = ("encoding", "header_line", "time_column", "tag_column", "value_column")
        reading = RecordOptions(*(others.pop(flag) for flag in (*flags, *layout)))
        command(reading=reading, **others)

    return with_reading


def chosen_sections(config: "Config", names: Sequence[str]) -> list["Section"]:
    for name in names:
        if name not in config.sections:
            raise InputError(f"{config.path}: no section is called {name!r}. {suggest(name, config.sections)}")
    return [section for section in config.sections.values() if not names or section.name in names]
