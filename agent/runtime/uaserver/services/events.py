"""Events, and the filters that choose among them and pick their fields (Part 4, 7.7 and 7.22.3)."""

import contextlib
import fnmatch
import operator
import re
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.nodes import standard, status
from agent.runtime.uaserver.services.refusal import Refused

SERVER = standard(ObjectIds.Server)
MAX_CLAUSES = 1000
_BASE = standard(ObjectIds.BaseEventType)
_Operator = ua.FilterOperator


@dataclass(frozen=True)
class UaEvent:
    """`fields` are by browse path, joined by slashes."""

    types: tuple[ua.NodeId, ...]  # its own, then each supertype
    source: ua.NodeId
    fields: Mapping[str, ua.Variant]
    condition: ua.NodeId | None = None

    @classmethod
    def of(
        cls, types: tuple[int, ...], source: ua.NodeId, fields: Mapping[str, Any], condition: ua.NodeId | None = None
    ) -> "UaEvent":
        now = datetime.now(UTC)
        kinds = (*map(standard, types), _BASE)
        common = {"EventId": secrets.token_bytes(16), "EventType": kinds[0], "SourceNode": source}
        every = common | {"Time": now, "ReceiveTime": now} | dict(fields)
        variants = {name: each if isinstance(each, ua.Variant) else ua.Variant(each) for name, each in every.items()}
        return cls(kinds, source, variants, condition)

    @classmethod
    def of_server(cls, kind: int, message: str) -> "UaEvent":
        fields = {"Message": ua.LocalizedText(message), "Severity": ua.Variant(1, ua.VariantType.UInt16)}
        return cls.of((kind, ObjectIds.SystemEventType), SERVER, fields | {"SourceName": "Server"})

    def field(self, operand: Any) -> ua.Variant:
        if not operand.TypeDefinitionId.is_null() and operand.TypeDefinitionId not in self.types:
            return ua.Variant()
        path = "/".join(each.Name or "" for each in operand.BrowsePath or ())
        if operand.AttributeId == AttributeIds.NodeId and not path:
            return ua.Variant(self.condition)
        return self.fields.get(path, ua.Variant()) if operand.AttributeId == AttributeIds.Value else ua.Variant()


def _compared(test: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool | None]:
    """Null in gives null out, and values that cannot be brought to one type give false."""

    def compare(one: Any, other: Any) -> bool | None:
        if one is None or other is None:
            return None
        with contextlib.suppress(TypeError, ValueError):
            if isinstance(one, str) != isinstance(other, str):
                one, other = (_converted(each, like) for each, like in ((one, other), (other, one)))
            return bool(test(one, other))
        return False

    return compare


def _converted(value: Any, like: Any) -> Any:
    if not isinstance(value, str):
        return value.to_string() if isinstance(value, ua.NodeId) else value
    if isinstance(like, bool):
        return {"true": True, "1": True, "false": False, "0": False}.get(value.lower(), value)
    return float(value) if isinstance(like, int | float) else value


def _like(text: Any, pattern: Any) -> bool:
    """The Like operator, by way of `fnmatch`, whose expressions cannot backtrack exponentially."""

    def as_glob(found: re.Match[str]) -> str:
        piece = found[0]
        if piece[0] == "[":
            return "[!" + piece[2:] if piece[1] == "^" else piece
        return {"%": "*", "_": "?"}.get(piece) or (f"[{piece[-1]}]" if piece[-1] in "*?[" else piece[-1])

    glob = re.sub(r"\\.|\[[^\]]+\]|[%_*?]", as_glob, pattern) if isinstance(pattern, str) else None
    return isinstance(text, str) and glob is not None and fnmatch.fnmatchcase(text, glob)


def _logical(decisive: bool) -> Callable[[Any, Any], bool | None]:
    """And or Or in three-valued logic. One operand that equals `decisive` settles the result."""

    def combine(*values: Any) -> bool | None:
        truths = [None if each is None else bool(each) for each in values]
        if decisive in truths:
            return decisive
        return None if None in truths else not decisive

    return combine


def _bitwise(combine: Callable[[int, int], int]) -> Callable[[Any, Any], int | None]:
    return lambda one, other: combine(one, other) if isinstance(one, int) and isinstance(other, int) else None


_equal, _at_least = _compared(operator.eq), _compared(operator.ge)
# With the number of operands, or None for two or more.
_OPERATORS: dict[int, tuple[int | None, Callable[..., Any]]] = {
    _Operator.Equals: (2, _equal),
    _Operator.IsNull: (1, lambda value: value is None),
    _Operator.GreaterThan: (2, _compared(operator.gt)),
    _Operator.LessThan: (2, _compared(operator.lt)),
    _Operator.GreaterThanOrEqual: (2, _at_least),
    _Operator.LessThanOrEqual: (2, _compared(operator.le)),
    _Operator.Like: (2, _like),
    _Operator.Not: (1, lambda value: None if value is None else not value),
    _Operator.Between: (3, lambda value, low, high: _at_least(value, low) and _at_least(high, value)),
    _Operator.InList: (None, lambda value, *others: any(_equal(value, each) for each in others)),
    _Operator.And: (2, _logical(decisive=False)),
    _Operator.Or: (2, _logical(decisive=True)),
    _Operator.BitwiseAnd: (2, _bitwise(operator.and_)),
    _Operator.BitwiseOr: (2, _bitwise(operator.or_)),
    _Operator.OfType: (1, lambda kind, types: kind in types),
}


class Selection:
    """One item's event filter. Raises `Refused` for one that it could not honour."""

    def __init__(self, space: Any, given: Any) -> None:
        if not isinstance(given, ua.EventFilter):
            absent = given is None or (isinstance(given, ua.ExtensionObject) and not given.Body)
            raise Refused(StatusCodes.BadMonitoredItemFilterInvalid if absent else StatusCodes.BadFilterNotAllowed)
        self._select = list(given.SelectClauses or ())
        self._where = list(given.WhereClause.Elements or ())
        if not 0 < len(self._select) <= MAX_CLAUSES or len(self._where) > MAX_CLAUSES:
            raise Refused(StatusCodes.BadEventFilterInvalid)
        selected = [status(_operand_status(space, each)) for each in self._select]
        elements = [self._element_result(space, place) for place in range(len(self._where))]
        result = ua.EventFilterResult(selected, [], ua.ContentFilterResult(elements))
        codes = {each.StatusCode.value for each in elements} - {StatusCodes.Good}
        if codes == {StatusCodes.BadFilterOperatorUnsupported}:
            raise Refused(StatusCodes.BadMonitoredItemFilterUnsupported, result)
        if codes or not any(each.is_good() for each in selected):
            raise Refused(StatusCodes.BadEventFilterInvalid, result)
        self.result = None if all(each.is_good() for each in selected) else result

    def fields(self, event: UaEvent) -> list[ua.Variant]:
        return [event.field(each) for each in self._select]

    def passes(self, event: UaEvent) -> bool:
        """An element refers only to later ones, so the last is worked out first."""
        values: list[Any] = [True, *[None] * len(self._where)]
        for place, element in reversed(list(enumerate(self._where))):
            operands = [
                values[each.Index] if isinstance(each, ua.ElementOperand) else _plain(each, event)
                for each in element.FilterOperands
            ]
            more = [event.types] if element.FilterOperator == _Operator.OfType else []
            values[place] = _OPERATORS[element.FilterOperator][1](*operands, *more)
        return bool(values[0])

    def _element_result(self, space: Any, place: int) -> ua.ContentFilterElementResult:
        element = self._where[place]
        operands = element.FilterOperands or []
        if element.FilterOperator not in _OPERATORS:
            return ua.ContentFilterElementResult(status(StatusCodes.BadFilterOperatorUnsupported))
        count = _OPERATORS[element.FilterOperator][0]
        count_fits = len(operands) >= 2 if count is None else len(operands) == count
        if not count_fits:
            return ua.ContentFilterElementResult(status(StatusCodes.BadFilterOperandCountMismatch))

        def status_of(operand: Any) -> int:
            if isinstance(operand, ua.ElementOperand):
                sound = place < operand.Index < len(self._where)
                return StatusCodes.Good if sound else StatusCodes.BadFilterElementInvalid
            return StatusCodes.Good if isinstance(operand, ua.LiteralOperand) else _operand_status(space, operand)

        codes = list(map(status_of, operands))
        overall = StatusCodes.BadFilterOperandInvalid if any(codes) else StatusCodes.Good
        return ua.ContentFilterElementResult(status(overall), list(map(status, codes)))


def _operand_status(space: Any, operand: Any) -> int:
    if not isinstance(operand, ua.SimpleAttributeOperand):
        return StatusCodes.BadFilterOperandInvalid
    if not operand.TypeDefinitionId.is_null() and operand.TypeDefinitionId not in space:
        return StatusCodes.BadNodeIdUnknown
    if operand.AttributeId not in (AttributeIds.Value, AttributeIds.NodeId):
        return StatusCodes.BadAttributeIdInvalid
    return StatusCodes.BadIndexRangeInvalid if operand.IndexRange else StatusCodes.Good


def _plain(operand: Any, event: UaEvent) -> Any:
    value = (operand.Value if isinstance(operand, ua.LiteralOperand) else event.field(operand)).Value
    for kind, name in ((ua.LocalizedText, "Text"), (ua.QualifiedName, "Name"), (ua.StatusCode, "value")):
        if isinstance(value, kind):
            return getattr(value, name)
    return value
