"""What dates, times of day, numbers and units look like in a cell."""

import re

MONTH = r"(?:jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
DATE = (
    rf"(?i)^(?:[a-z]{{3,9}},? )?(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{{4}}|\d\d)"
    r"|\d{8}[ T:_-]\d\d:?\d\d\S*"
    rf"|\d{{1,4}}[-/. ]*{MONTH}[-/., ]*\d{{2,4}}|{MONTH}[-/. ]+\d\d?[-/., ]+\d.*)(?:[ T,_:]|$)"
)
COMPACT_DATE = r"^((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?:([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?)?(?:\.0)?$"
CLOCK = r"^\d{1,3}:\d\d"
TIME_OF_DAY = r"[1-9]\d?:\d\d|:\d?[1-9]|^\d{8}\D0*[1-9]"  # somewhere in a cell, and not midnight
NUMBER = r"^(?:[-+\u2212] *)?[.,]?\d[\d.,' ]*(?:[eE][-+]?\d+)?$"

TIME_CELL, NUMBER_CELL = re.compile(f"{DATE}|{CLOCK}"), re.compile(NUMBER)
UNIT_CELL = re.compile(
    r"(?i)[\[(].*[\])]|units?|[-%]|°.?|deg ?[cf]|[cfkvasm]|sec|m?bar[ag]?|psi[ag]?|[kmh]?pa|[km]?wh?|rpm|hz|ma|mm|gpm"
    r"|\w{1,3}/(h|hr|s|min|d)"
)
TIME_WORD = re.compile(r"(?i)time|zeit|horodat|时间|時間|時刻|日時|시간|시각|врем")

BAD_QUALITY = r"^\{(fault|down|disabled|stale)|^(bad|uncertain|questionable|suspect|invalid|stale)"
# An alarm is about the process, and says nothing against the reading.
GOOD_QUALITY = r"^(good|valid$|gut$|bon$|bueno$|buena$|normal$|ok$|\{?((ok|alarm|unackedalarm)(, ?|\}|$))+$)"
