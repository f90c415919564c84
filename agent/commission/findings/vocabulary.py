"""The words in which calibration systems and technicians head their columns, and say what they found."""

import re
import unicodedata
from collections.abc import Iterable

from agent.monitor.findings import Outcome

_CAL = "(cal|calibration|calibrated|test|inspection|work|service|finding)"
_ERROR = "(max|maximum|largest|worst)?(error|err|deviation|dev|offset|drift)"
_FOUND, _LEFT = "(asfound|found|af|before|precal)", "(asleft|left|al|after|postcal)"
_RESULT = "(result|status|passfail|outcome|condition|verdict)"
HEADINGS = {  # the first that fits decides
    "id": "id",
    "entered": "entered|(date|time)entered|entered(on|at|date|time)",
    "withdrawn": "withdrawn",
    "imported": "imported",
    "time": rf"{_CAL}?(date|time|datetime|dateandtime|timestamp|datum|zeit|uhrzeit)(utc)?|calibrated(on|at)?|when"
    rf"|(date)?(completed|performed|done)(on|at|date)?|date(of)?{_CAL}|completiondate|kalibrierdatum",
    "section": "section",
    "tag": "(instrument|device|loop|equipment)?tag(name|no|number|id|nr)?|instrument(name|no|number|id)?|messstelle"
    "|position(id|name)?|device(name|id)?",
    "asset": "(asset|equipment)(no|number|id|nr|tag)?",
    "outcome": rf"({_CAL}|overall|{_FOUND}|{_LEFT})?{_RESULT}|finding|action(taken)?|workdone|ergebnis",
    "done": "adjusted|adjustment(made)?|replaced|corrected",
    "as_found": rf"{_FOUND}({_ERROR}|value|reading|indication)?(span|ofspan|fs)?|{_ERROR}{_FOUND}",
    "as_left": rf"{_LEFT}({_ERROR}|value|reading|indication)?(span|ofspan|fs)?|{_ERROR}{_LEFT}",
    "reference": "(reference|ref|nominal|expected|standard|applied|target)(value|reading|output)?",
    "unit": "(error|eng|engineering)?units?|uom",
    "by": r"(\w+ed|done)?by|technician|tech|calibrator|engineer|who|user|name|prüfer|techniker",
    "note": "(note|comment|remark|observation)s?|bemerkung(en)?|kommentar",
}
LEFT_WRONG = "left wrong"  # it failed, and nothing says that anything was done

_OUTCOMES = {  # where a row says several things, the first of these decides
    Outcome.REPLACED: "replaced?|replacement|swapped|exchanged|renewed|ersetzt|getauscht",
    Outcome.CORRECTED: "corrected|adjust(ed|ment)?|recal(ibrated)?|repaired|(re)?zeroed|trimmed|cleaned|fixed|justiert",
    Outcome.OUT_OF_SERVICE: "out of service|oos|removed|decommissioned",
    Outcome.IN_SERVICE: "(back )?in service|returned to service|reinstated",
    Outcome.PROCESS_CHANGED: "process changed?",
    LEFT_WRONG: "fail(ed|ure)?|out of (tolerance|spec|tol)|oot|not ok|nok|nicht bestanden",
    Outcome.SENSOR_RIGHT: "sensor (right|ok)|pass(ed)?|ok|good|(with)?in (tolerance|spec|tol)"
    "|no fault found|nff|bestanden",
}
_PATTERNS = {outcome: re.compile(rf"(?<!not )(?<!no )\b({words})\b") for outcome, words in _OUTCOMES.items()}
_YES = ("yes", "y", "true", "1", "x", "ja")


def outcomes_in(cells: Iterable[str]) -> list[str]:
    """All that the cells say, the most decisive first."""
    plain = (unicodedata.normalize("NFKC", cell).casefold() for cell in cells)
    text = " / ".join(re.sub(r"[\W_]+", " ", re.sub(r"\bre-", "re", cell)) for cell in plain)
    return [outcome for outcome, pattern in _PATTERNS.items() if pattern.search(text)]


def is_yes(cell: str) -> bool:
    return cell.casefold() in _YES
