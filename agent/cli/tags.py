"""`plantwatch tags`."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import click

from agent.config.loader import load_config
from agent.config.schema import INSTRUMENT_WRITES, SECTION_WRITES, Config, Section
from agent.diagnosis.interface import State
from agent.runtime.outputs.hmi import NO_SUSPECT, UNEXPLAINED, AlarmWord, Health
from agent.wording.formats import spreadsheet_text

COLUMNS = ("section", "key", "direction", "type", "unit", "endpoint", "address", "code", "meaning", "description")
_KINDS = {
    "fault": ("boolean", "A fault stands"),
    "state": ("integer", "The section's state"),
    "suspect": ("integer", "The first suspect"),
    "size": ("float", "Reading less truth, in the first suspect's unit"),
    "message": ("text", "The operator's sentence"),
    "alarm_word": ("integer", "Alarm bits; each code is a mask"),
    "heartbeat": ("integer", "Moves while the agent runs"),
    "flags": ("boolean", "Named as faulty"),
    "health": ("integer", "NE 107 health"),
    "sizes": ("float", "The size of its fault"),
    "corrected": ("float", "The best estimate of the true value"),
    "estimates": ("float", "The reconciled value"),
    "acknowledge": ("boolean", "A rising edge acknowledges the section's alarms"),
    "shelve": ("boolean", "A rising edge shelves the section's alarms"),
    "suspend": ("boolean", "The section is suspended while this is 1"),
    "relearn": ("boolean", "A rising edge takes the running since the alarm as normal"),
}


@click.command()
@click.argument("config_path", metavar="CONFIG", type=click.Path(path_type=Path))
def command(config_path: Path) -> None:
    """Print the HMI tags and their codes as CSV."""
    config = load_config(config_path)
    rows = [row for section in config.sections.values() for row in _rows(config, section)]
    text = io.StringIO()
    cells = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text).writerows([COLUMNS, *cells])
    click.echo(text.getvalue().encode(), nl=False)


def _rows(config: Config, section: Section) -> Iterator[tuple[str | int, ...]]:
    """A row for each tag, then one for each of its codes."""
    codes = {
        "state": {state.value: state.label for state in State},
        "suspect": {UNEXPLAINED: "unexplained", NO_SUSPECT: "none", **dict(enumerate(section.suspects, 1))},
        "alarm_word": {bit.value: name.lower().replace("_", " ") for name, bit in AlarmWord.__members__.items()},
        "health": {health.value: health.name.lower().replace("_", " ") for health in Health},
    }
    each = [f"{kind}.{name}" for kind in INSTRUMENT_WRITES for name in section.subjects_of(kind)]
    points = section.write.points() | dict(section.commands)
    for key in (*SECTION_WRITES, *each, *section.commands):
        kind, _, name = key.partition(".")
        value_type, meaning = _KINDS[kind]
        unit = section.unit(name, config.tags) if value_type == "float" else ""
        place = (points[key].endpoint, str(points[key].address)) if key in points else ("", "")
        about = config.tags[name].description if name in config.tags else ""
        yield (
            section.name,
            key,
            "read" if key in section.commands else "write",
            value_type,
            unit,
            *place,
            "",
            meaning,
            about,
        )
        for code, label in codes.get(kind, {}).items():
            yield section.name, key, "", "", "", "", "", code, label, ""
