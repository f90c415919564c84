"""Arguments and options that several commands share."""

import contextlib
import functools
import getpass
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.config.page_keys import MOST_LETTERS
from agent.durations import parse_duration, parse_period
from agent.errors import InputError, suggest

if TYPE_CHECKING:
    from agent.config.schema import Config, Section
    from agent.config.stretches import Stretch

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
findings_option = click.option(
    "--findings", "findings_path", type=FILE, metavar="FILE", help="Apply this table of findings, each at its time."
)
index_option = click.option(
    "--index", "index_path", type=FILE, metavar="FILE", help="The plant's instrument index, as CSV or a workbook."
)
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


def _exclusion(text: str) -> "Stretch":
    from agent.config.stretches import parse_stretch

    return parse_stretch(text)


exclude_option = click.option(
    "--exclude",
    "exclusions",
    multiple=True,
    type=_exclusion,
    metavar="START..END",
    help="Leave out a period that was not normal, such as 2024-01-31T14:00..2024-02-01T06:00, in UTC unless it says. "
    "An empty side reaches to that end of the record. May be repeated.",
)


def moment(text: str) -> float:
    """Seconds since 1970, from a time, or from a duration before now."""
    from agent.config.stretches import parse_time

    if re.fullmatch(r"[0-9.]+ ?[a-z]+", text.strip()):
        return time.time() - parse_duration(text)
    return parse_time(text.strip()) / 1000


since_option = click.option(
    "--since",
    type=moment,
    metavar="TIME",
    help="The start: such as 2024-01-31T14:00, in UTC unless it says; or 30d, before now.",
)
until_option = click.option("--until", type=moment, metavar="TIME", help="The end, written like --since.")


def _person(name: str) -> str:
    if not 0 < len(name.strip()) <= MOST_LETTERS or not name.isprintable():
        raise ValueError(f"give a name of 1 to {MOST_LETTERS} printable characters")
    return name.strip()


by_option = click.option("--by", type=_person, metavar="WHO", help="For the journal. Default: your user name.")


def user_name() -> str:
    with contextlib.suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return "user"


def _encoding(name: str) -> str:
    try:
        b"ab".decode(name, "replace")
    except LookupError:
        raise ValueError("name an encoding such as utf-8, cp1250, cp1251, gbk, big5 or shift_jis") from None
    return name


_TABLE_OPTIONS = {
    "date_order": click.option(
        "--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For dates such as 01/02/2024."
    ),
    "decimal": click.option("--decimal", type=click.Choice(["point", "comma"]), help="For numbers such as 1,234."),
    "timezone": click.option(
        "--timezone", metavar="ZONE", help="Of times that name none, such as Europe/Berlin. Default: UTC."
    ),
    "encoding": click.option(
        "--encoding", type=_encoding, metavar="NAME", help="Of a text file, such as gbk or cp1251."
    ),
}
_RECORD_OPTIONS = {
    "period_s": click.option(
        "--period",
        "period_s",
        type=parse_period,
        metavar="DURATION",
        help="Time between the rows of a record with no times, such as 10s. A record with times is brought to it.",
    ),
    **_TABLE_OPTIONS,
    "time_unit": click.option(
        "--time-unit", type=click.Choice(["s", "ms", "min", "h", "serial"]), help="Of times that are numbers."
    ),
    "max_gap_s": click.option(
        "--max-gap", "max_gap_s", type=parse_duration, metavar="DURATION", help="The longest that a value is held."
    ),
    "header_line": click.option(
        "--header-line", type=click.IntRange(0), metavar="N", help="The line that names the columns; 0 for none."
    ),
    "time_column": click.option("--time-column", metavar="COLUMN", help="By its heading, or its number from 1."),
    "tag_column": click.option(
        "--tag-column", metavar="COLUMN", help="The one that names each row's tag, in a long layout."
    ),
    "value_column": click.option("--value-column", metavar="COLUMN", help="The one that holds the values."),
}


def _with_reading(options: Mapping[str, Callable[[Any], Any]], command: Callable[..., None]) -> Callable[..., None]:
    """Adds the flags that say how to read a file. The command gets them as `reading: RecordOptions`."""

    @functools.wraps(command)
    def with_reading(**others: Any) -> None:
        from agent.records import RecordOptions

        command(reading=RecordOptions(**{key: others.pop(key) for key in options}), **others)

    return functools.reduce(lambda function, option: option(function), reversed([*options.values()]), with_reading)


record_options = functools.partial(_with_reading, _RECORD_OPTIONS)
table_options = functools.partial(_with_reading, _TABLE_OPTIONS)


def chosen_sections(config: "Config", names: Sequence[str]) -> list["Section"]:
    for name in names:
        if name not in config.sections:
            raise InputError(f"{config.path}: no section is called {name!r}. {suggest(name, config.sections)}")
    return [section for section in config.sections.values() if not names or section.name in names]


def working_sections(config: "Config", names: Sequence[str]) -> list["Section"]:
    """Those chosen, but for any that are out. Says which those are, and refuses if that leaves none."""
    from agent.cli.feedback import report_trouble
    from agent.config.schema import refuse_if_all_out

    refuse_if_all_out(sections := chosen_sections(config, names))
    report_trouble(sections)
    return [each for each in sections if not each.is_out]
