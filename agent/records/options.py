"""What a file cannot say about itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RecordOptions:
    period_s: float | None = None  # between the rows of a file with no times; a file with times is brought to it
    date_order: str | None = None  # dmy, mdy or ymd
    decimal: str | None = None  # point or comma
    timezone: str | None = None  # of times that name none
    time_unit: str | None = None  # of times that are numbers: s, ms, min, h or serial
    max_gap_s: float | None = None  # the longest that a value is held
    encoding: str | None = None
    header_line: int | None = None  # counted from 1; 0 for a file with no header
    time_column: str | None = None  # each by its heading, or its number from 1
    tag_column: str | None = None
    value_column: str | None = None
    states: tuple[str, ...] = ()  # the tags whose words are readings
    keep_codes: bool = False  # leaves error codes to the diagnosis, which judges them as it does live


LAYOUT_FLAGS = "`--header-line`, `--time-column`, `--tag-column` and `--value-column` can state the layout."
