"""What headings mean, and which tag a typed name refers to."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path

from agent.errors import InputError, suggest

_UNIT = re.compile(r"(.*\S)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])")
_TAG_ID = re.compile(r"([0-9]{1,4}[-_ ]?)?(?!PM(10|25)$)[A-Z]{1,6}[-_ .]?[0-9]{2,}[\w.-]*")
_TIME = re.compile(
    r"(local|utc|event|sample|source|elapsed|unix|epoch|iptrend|ip)?"
    r"(time|timestamp|tstamp|datetime|dateandtime|date|ts|epoch|elapsed|seconds|timestring|zeit|zeitstempel|datum"
    r"|uhrzeit|fecha|hora|heure|xvalue|czas|čas|время|дата|时间|時間|時刻|日時|日期|시간)(utc|local|s|sec|secs|seconds|ms|min|h)?"
)
_TAG = re.compile(
    r"(tag|var|variable|point|item|signal|sensor|channel|series|field|metric|name|entity)(name|path|id|index)?|path"
)
_VALUE = re.compile(
    r"(var|tag|iptrend|ip|v|float|int|real|num|numeric)?(value|val|wert|valor|valeur|reading|значение|数值|值|値)"
)
_REMARK = re.compile(r"(comment|remark|note|annotation|commentaire)s?|kommentar|bemerkung")
_CALENDAR = {
    "year": r"year|yr|yy|yyyy|y|jahr|année|annee|año|ano|年|год",
    "month": r"month|mon|mo|mth|mm|m|monat|mois|mes|月|месяц",
    "day of year": r"doy|dayofyear|dayofyr|yday|yearday|jday|jd|julian(day|date)?|jul|julday|ddd|daynumber",
    "day": r"day|dayofmonth|dy|dd|da|d|tag|jour|d[ií]a|日|день",
    "hour": r"(decimal)?(hour|time)(ofday|ending|beginning)?|hr|hh|he|h|stunde|heure|hora|zeit|uhrzeit|時|时|час"
    r"|(time)?(hhmm(ss)?|hrmn|hrmin|hourmin(ute)?)|[ecmp]st|utc|gmt",
    "minute": r"minutes?|min|mn|mi|mm|m|minuto|分",
    "second": r"seconds?|secs?|ss|s|sekunde|秒",
    "half": r"ampm",
}
_CALENDAR_HEADINGS = {
    part: re.compile(rf"(utc|lst|local|obs)?({words})(utc|lst|local|rtm)?") for part, words in _CALENDAR.items()
}


class AbsentColumnError(InputError):
    pass


@functools.lru_cache(maxsize=1 << 16)
def split_unit(name: str) -> tuple[str, str]:
    """`TI101 (degC)` gives `TI101` and `degC`. A tag id in brackets, as in `T_out (TT140.2)`, is no unit."""
    stem, bracketed = _split(name)
    return stem, "" if _TAG_ID.fullmatch(bracketed.strip()) else bracketed


@functools.lru_cache(maxsize=1 << 16)
def _split(name: str) -> tuple[str, str]:
    match = _UNIT.fullmatch(name)
    return (match[1], match[2] or match[3] or "") if match else (name, "")


@functools.lru_cache(maxsize=1 << 16)
def folded(name: str) -> str:
    return "".join(name.casefold().split()).removeprefix("'")


def bare(name: str) -> str:
    return re.sub(r"[\W_]", "", split_unit(name)[0].casefold())


def names_time(name: str) -> bool:
    return bool(_TIME.fullmatch(bare(name))) and name != "TS"  # in capitals it is a temperature switch


def names_tag(name: str) -> bool:
    return bool(_TAG.fullmatch(bare(name)))


def names_value(name: str) -> bool:
    return bool(_VALUE.fullmatch(bare(name)))


def names_remark(name: str) -> bool:
    return bool(_REMARK.fullmatch(bare(name)))


def calendar_parts(name: str) -> list[str]:
    """The parts of a time that a heading may stand for. `MM` is a month or a minute."""
    return [part for part, heading in _CALENDAR_HEADINGS.items() if heading.fullmatch(bare(name))]


def spellings(name: str) -> set[str]:
    """The folded texts by which `find` could match this name."""
    stem, bracketed = _split(name)
    parts = [stem] if split_unit(name)[1] else [stem, bracketed]
    return {folded(name), *map(folded, filter(None, parts))}


def find(name: str, names: Sequence[str], path: Path) -> int:
    """Tries in turn: an exact match, one up to case and spaces, one less its brackets, and a tag id in brackets."""
    key = folded(name)
    found = (
        [i for i, other in enumerate(names) if other == name]
        or [i for i, other in enumerate(names) if folded(other) == key]
        or [i for i, other in enumerate(names) if folded(split_unit(other)[0]) == key]
        or [i for i, other in enumerate(names) if folded(_split(other)[1]) == key and not split_unit(other)[1]]
    )
    if not found:
        raise AbsentColumnError(f"{path}: no column is called {name!r}. {suggest(name, names)}")
    if len(found) > 1:
        raise InputError(f"{path}: more than one column is called {name!r}. Rename all but one.")
    return found[0]
