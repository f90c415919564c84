"""The plant's instrument index, as the keys of each tag. A cell that cannot be used is left out, and that is said."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from agent.commission.tag_names import Spelling, spelling
from agent.commission.yaml_text import scalar
from agent.config.priority import Priority
from agent.config.tolerance import parse_tolerance
from agent.errors import InputError
from agent.records import RecordOptions
from agent.records.names import split_unit
from agent.wording.formats import listing, plural, visible
from drivers.protocols import PROTOCOLS

if TYPE_CHECKING:
    from agent.records.sheet import Sheet

_RANGE = "(cal|calibrated|calibration|measuring|measurement|instrument|eu|eng|scale|process)?"
_NUMBERED = "(no|nr|num|number|id)?"
HEADINGS = {  # the first that fits decides
    "alias": "(historian|pi|ip21|dcs|scada|plc|system)(tag|point)(name)?",
    "asset": f"(asset|equipment|sap|cmms|maximo|inventory)(equipment|tag)?{_NUMBERED}|func(tional)?loc(ation)?|floc",
    "tag": f"(instrument|inst|instr|device|loop|point)?tag(name)?{_NUMBERED}"
    f"|(instrument|point|signal|device)(name)?{_NUMBERED}|name|messstelle|kennzeichen|kks|repère",
    "description": "(service|tag|instrument|loop|long|short)?(description|descr|desc|descriptor)|service|duty|function"
    "|beschreibung|bezeichnung",
    "unit": "(eng|engineering|range|measurement)?units?(ofmeasure(ment)?)?|uom|eu|egu|einheit|unité",
    "low": "lrv|zero|(low|lower)range(value|limit)?"
    f"|{_RANGE}(range)?(min|minimum|low|lo|lower|from)(range|scale|limit|eu)?",
    "high": "urv|(high|upper)range(value|limit)?"
    f"|{_RANGE}(range)?(max|maximum|high|hi|upper|to)(range|scale|limit|eu)?",
    "range": f"{_RANGE}range|messbereich",
    "span": "span",
    "tolerance": "(cal|calibration|process|required|loop)?(tolerance|tol|accuracy)(of)?(span|reading|fs)?"
    "|(max|maximum|allowed|allowable)(permissible)?error|mpe|toleranz|genauigkeit",
    "priority": "(alarm|maintenance)?(priority|prio|criticality)|priorität",
    "address": "(opc|opcua|ua|modbus|plc|dcs|io)?(address|addr|node|nodeid|register|item|itemid|path)|adresse",
    "type": "(data|register)type",
    "order": "(word|byte)order",
}
PLACEHOLDERS: dict[str, dict[str, object]] = {
    "opcua": {"url": "opc.tcp://plc.invalid:4840", "security": "none"},
    "modbus": {"url": "modbus+tcp://plc.invalid:502", "unit": 1},
}
_PRIORITIES = {
    Priority.HIGH: "high|h|a|1|p1|critical|crit|urgent|safety|hoch",
    Priority.MEDIUM: "medium|med|m|b|2|p2|normal|important|mittel",
    Priority.LOW: "low|l|c|d|[345]|p[345]|minor|non-?critical|niedrig",
}
_TYPES = {"real": "float32", "float": "float32", "int": "int16", "dint": "int32", "word": "uint16", "uint": "uint16"}
_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_BETWEEN = re.compile(rf"({_NUMBER}) *([^\d]*?) *(?:to|bis|\.\.\.?|…|~|/|[-\u2013\u2014]) *({_NUMBER}) *(.*)")
_WANTED = "An instrument index has a column for the tag, and some of description, unit, range, tolerance and address."
_MOST_SAID = 20
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}(?:[\s'\u2019]\d{3})+(?!\d)")  # 1 100, or 1'100

Keys = dict[str, object]


def read_index(path: Path, tags: Sequence[str], options: RecordOptions, tell: Callable[[str], None]) -> dict[str, Keys]:
    """Of the `tags` that it lists. An address has the name of its protocol for its endpoint."""
    from agent.records.sheet import Sheet

    sheet = Sheet(
        path, options, HEADINGS, lambda fields: len(fields) > 1 and not {"tag", "alias"}.isdisjoint(fields), _WANTED
    )
    rows, found = _Rows(sheet, options.decimal), {}
    listed: defaultdict[Spelling, dict[int, None]] = defaultdict(dict)
    for row in range(len(sheet)):
        for name in filter(None, (rows.cell("alias", row), rows.cell("tag", row))):
            listed[spelling(name)][row] = None
    for tag in dict.fromkeys(tags):
        own = list(listed.get(spelling(tag)) or listed.get(spelling(split_unit(tag)[0])) or ())
        own = [row for row in own if tag in (rows.cell("alias", row), rows.cell("tag", row))] or own
        if len(keys := [rows.keys(row) for row in own]) > 1 and any(each != keys[0] for each in keys):
            rows.slips.append(str(sheet.error(own[1], f"{tag} is listed again, with other values. Keep one row.")))
        elif keys:
            found[tag] = keys[0]
    if not (found or rows.slips):
        raise InputError(
            f"{path}: it lists none of the record's tags, such as {tags[0]!r}. Name them as the record does."
        )
    absent = [tag for tag in dict.fromkeys(tags) if tag not in found]
    more = [f"{path}: and {len(rows.slips) - _MOST_SAID:,} more."] * (len(rows.slips) > _MOST_SAID)
    notes = [*sheet.notes, *[f"it has no row for {plural(len(absent), 'tag')}: {listing(absent)}."] * bool(absent)]
    for line in (*(f"{path}: {each}" for each in notes), *rows.slips[:_MOST_SAID], *more):
        tell(line)
    return found


def endpoint_lines(entries: Collection[Mapping[str, object]], urls: Mapping[str, str] = {}) -> list[str]:
    """The endpoints that these keys need, by protocol. One without a URL leads nowhere until it is given one."""
    used = [name for name in PLACEHOLDERS if name in urls or name in {each.get("endpoint") for each in entries}]
    lines = [
        f"  {name}: {scalar(PLACEHOLDERS[name] | ({'url': urls[name]} if name in urls else {}))}"
        + "  # put in your own" * (name not in urls)
        for name in used
    ]
    return ["endpoints:", *lines] if lines else []


class _Rows:
    def __init__(self, sheet: "Sheet", decimal: str | None) -> None:
        self.slips: list[str] = []
        self._sheet = sheet
        self._cells = {field: [list(sheet.texts(each)) for each in columns] for field, columns in sheet.fields.items()}
        columns = [
            each for field in ("low", "high", "range", "span", "tolerance") for each in self._cells.get(field, ())
        ]
        for column in columns:
            column[:] = [_GROUPED.sub(lambda found: re.sub(r"\D", "", found[0]), cell) for cell in column]
        numeric = " ".join(cell for column in columns for cell in column)
        self._comma = (
            decimal == "comma" if decimal else bool(re.search(r"\d,(\d{1,2}|\d{4,})(?!\d)|(?<![\d.])0,\d", numeric))
        )
        self._unsure = not (decimal or self._comma or re.search(r"\d\.\d", numeric))

    def cell(self, field: str, row: int) -> str:
        from agent.records.sheet import is_nothing

        cells = (each[row] for each in self._cells.get(field, ()))
        return next((each for each in cells if not is_nothing(each) and each.casefold() not in ("tbd", "tba", "?")), "")

    def keys(self, row: int) -> Keys:
        keys: Keys = {key: visible(self.cell(key, row))[:200] for key in ("description", "asset", "unit")}
        keys["asset"] = re.sub(r"^(\d+)[.,]0$", r"\1", str(keys["asset"]))  # a spreadsheet took it for a number
        for read in (self._address, self._range, self._tolerance, self._priority):
            try:
                keys.update(read(row, keys))
            except ValueError as error:
                self.slips.append(str(self._sheet.error(row, f"{str(error).rstrip('.')}. It was left out.")))
        return {key: each for key, each in keys.items() if each != ""}

    def _plain(self, text: str) -> str:
        """With its numbers as a config writes them."""
        if self._unsure and re.search(r"\d,\d{3}", text):
            raise ValueError(f"the comma in {text!r:.40} may mark decimals or thousands. Give --decimal")
        text = text.replace("\u2212", "-")
        return (
            re.sub(r"\.(?=\d{3}(?!\d))(?<![^\d]0\.)(?<!^0\.)", "", text).replace(",", ".")
            if self._comma
            else text.replace(",", "")
        )

    def _number(self, text: str) -> float:
        match = re.match(rf"\(?({_NUMBER})(\)|-$)?", self._plain(text))
        if not match or not math.isfinite(number := float(match[1])):
            raise ValueError(f"{text!r:.40} is not a number")
        return -number if match[2] else number

    def _range(self, row: int, keys: Keys) -> Iterator[tuple[str, object]]:
        low, high, span, whole = (self.cell(field, row) for field in ("low", "high", "span", "range"))
        if text := whole or (span if not low else ""):
            if (match := _BETWEEN.fullmatch(text.replace("\u2212", "-").strip("[]"))) is None:
                raise ValueError(f"{text!r:.40} is no range. Write one as 0 to 150")
            low, high = match[1].rstrip("."), match[3]
            if match[4].casefold() == "ma" and (low, high) == ("4", "20"):
                return  # the signal, and not what it measures
            yield "unit", keys["unit"] or visible(match[4] or match[2])
        if low and (high or span):
            limits = self._number(low), self._number(high) if high else self._number(low) + self._number(span)
            if limits[0] >= limits[1]:
                raise ValueError(f"the range from {limits[0]:g} to {limits[1]:g} does not rise")
            yield "range", limits
        elif (low or high) and {"low", "high"} <= self._cells.keys():
            raise ValueError("the range has only one end")

    def _tolerance(self, row: int, keys: Keys) -> Iterator[tuple[str, object]]:
        for column, cells in zip(
            self._sheet.fields.get("tolerance", ()), self._cells.get("tolerance", ()), strict=True
        ):
            if (text := cells[row]) != self.cell("tolerance", row) or not text:
                continue
            heading, unit = self._sheet.heading(column).casefold(), str(keys["unit"])
            text = self._plain(text)
            if (match := re.fullmatch(r"(.*\d) *([^\d%][^%]*)", text)) and _same_unit(match[2], unit):
                text = match[1]
            elif "%" in heading and "%" not in text:
                text += "%"
            if text.endswith("%") and re.search("span|fs|full|range", heading):
                text += " span"
            try:
                tolerance = parse_tolerance(text)
            except ValueError as error:
                raise ValueError(f"the tolerance {text!r:.40} cannot be read: {error}") from None
            if tolerance.of == "span" and "range" not in keys:
                raise ValueError("a tolerance in % of span needs a range")
            # Of a level in percent, a bare percentage is meant in that unit.
            in_unit = tolerance.of == "unit" or (unit == "%" and text.endswith("%") and "read" not in heading)
            yield "tolerance", tolerance.amount if in_unit else str(tolerance)
            return

    def _priority(self, row: int, _: Keys) -> Iterator[tuple[str, object]]:
        if text := self.cell("priority", row):
            words = re.findall(r"[\w-]+", text.casefold())[::-1]
            found = (key.value for word in words for key, known in _PRIORITIES.items() if re.fullmatch(known, word))
            if (priority := next(found, None)) is None:
                raise ValueError(f"{text!r:.40} is no priority. Write high, medium or low")
            yield "priority", priority

    def _address(self, row: int, _: Keys) -> Iterator[tuple[str, object]]:
        if not (text := self.cell("address", row)):
            return
        protocol, address = "opcua", dict[str, object](node=text)
        if re.fullmatch(r"[0134]\d{4,5}", text):
            kind = self.cell("type", row).casefold()
            if not kind and text[0] in "34":
                raise ValueError(f"the register {text} needs a column `Data type`, such as float32")
            given = {"reference": text, "type": _TYPES.get(kind, kind), "order": self.cell("order", row).upper()}
            protocol, address = "modbus", {key: each for key, each in given.items() if each}
        elif not re.match("(nsu?|[isgb])=", text):
            address = {"path": text} if "/" in text else {}
        try:
            PROTOCOLS[protocol].address.model_validate(address)
        except ValueError:
            raise ValueError(
                f"{text!r:.60} is no OPC UA node or Modbus reference. `browse --match` may find it"
            ) from None
        yield from {"endpoint": protocol, **address}.items()


def _same_unit(one: str, other: str) -> bool:
    """Also where the tag's own is not known. A kelvin is a degree."""
    plain = [re.sub(r"^(°|º|deg(rees?)?)?[ck]$", "k", each.casefold().replace(" ", "")) for each in (one, other)]
    return plain[0] == plain[1] or not other
