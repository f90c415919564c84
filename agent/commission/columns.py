"""A section on a record that may lack some of its tags."""

from collections.abc import Iterable

from agent.config.schema import Section, Trouble
from agent.errors import suggest
from agent.records import Record


def on_record(section: Section, record: Record) -> Section:
    """It is out, unless the record has all that it reads."""
    if not (missing := [tag for tag in section.columns if not record.has(tag)]):
        return section
    names = " or ".join(map(repr, missing[:5]))
    said = f"{record.path}: no column is called {names}. {suggest(missing[0], (*record.unread, *record.names))}"
    return section.put_out(section.trouble or Trouble("column", said), record.has)


def served_by(record: Record, sections: Iterable[Section]) -> list[Section]:
    return [each for each in sections if all(map(record.has, each.columns))]
