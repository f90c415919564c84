"""Read, with index ranges and timestamps (Part 4, 5.10.2 and 7.27), and Browse in pages (5.8.2)."""

import re
import secrets
from dataclasses import replace
from datetime import UTC
from typing import Any

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.nodes import status
from agent.runtime.uaserver.services.refusal import Refused, results

MAX_REFERENCES = 1000  # in one page
MAX_CONTINUATION_POINTS = 100  # of a session
_TIMESTAMPS = ua.TimestampsToReturn


def require_timestamps(wanted: int) -> None:
    if wanted not in (_TIMESTAMPS.Source, _TIMESTAMPS.Server, _TIMESTAMPS.Both, _TIMESTAMPS.Neither):
        raise Refused(StatusCodes.BadTimestampsToReturnInvalid)


def read(space: Any, parameters: Any) -> list[ua.DataValue]:
    if parameters.MaxAge < 0:
        raise Refused(StatusCodes.BadMaxAgeInvalid)
    require_timestamps(parameters.TimestampsToReturn)

    def one(target: ua.ReadValueId) -> ua.DataValue:
        require_readable(space, target)
        return stamped(value_of(space, target), target, parameters.TimestampsToReturn)

    return results(parameters.NodesToRead, one, lambda refusal: ua.DataValue(StatusCode=status(refusal.code)))


def require_readable(space: Any, target: ua.ReadValueId) -> None:
    if target.NodeId not in space:
        raise Refused(StatusCodes.BadNodeIdUnknown)
    if target.AttributeId not in space[target.NodeId].attributes:
        raise Refused(StatusCodes.BadAttributeIdInvalid)
    if target.IndexRange:
        _ranges(target.IndexRange)
    if target.DataEncoding and target.DataEncoding.Name:
        held = space.read_attribute_value(target.NodeId, target.AttributeId).Value
        if not held or held.VariantType != ua.VariantType.ExtensionObject:
            raise Refused(StatusCodes.BadDataEncodingInvalid)
        if target.DataEncoding.Name != "Default Binary":
            raise Refused(StatusCodes.BadDataEncodingUnsupported)


def value_of(space: Any, target: ua.ReadValueId) -> ua.DataValue:
    data: Any = space.read_attribute_value(target.NodeId, target.AttributeId)
    if target.IndexRange and not (data.StatusCode and data.StatusCode.is_bad()):
        part, *further = _ranges(target.IndexRange)
        whole = data.Value.Value
        if further or not isinstance(whole, list | str | bytes) or not whole[part]:
            return ua.DataValue(StatusCode=status(StatusCodes.BadIndexRangeNoData))
        data = replace(data, Value=ua.Variant(whole[part], data.Value.VariantType))
    found: ua.DataValue = data
    return found


def stamped(data: ua.DataValue, target: ua.ReadValueId, wanted: int) -> ua.DataValue:
    """The server's timestamp says when the value was last known to hold, which is now."""
    source = wanted in (_TIMESTAMPS.Source, _TIMESTAMPS.Both) and target.AttributeId == AttributeIds.Value
    return ua.DataValue(
        data.Value,
        data.StatusCode,
        SourceTimestamp=data.SourceTimestamp if source else None,
        ServerTimestamp=ua.DateTime.now(UTC) if wanted in (_TIMESTAMPS.Server, _TIMESTAMPS.Both) else None,
    )


def _ranges(text: str) -> list[slice]:
    found = [re.fullmatch(r"([0-9]{1,10})(?::([0-9]{1,10}))?", part) for part in text.split(",")]
    if not all(each and (each[2] is None or int(each[1]) < int(each[2])) for each in found):
        raise Refused(StatusCodes.BadIndexRangeInvalid)
    return [slice(int(each[1]), int(each[2] or each[1]) + 1) for each in found if each]


class Browser:
    """Browse and BrowseNext for one session."""

    def __init__(self, space: Any, views: Any) -> None:
        self._space = space
        self._views = views
        self._continuations: dict[bytes, tuple[list[ua.ReferenceDescription], int]] = {}

    def browse(self, parameters: Any) -> list[ua.BrowseResult]:
        if parameters.View and not parameters.View.ViewId.is_null():
            raise Refused(StatusCodes.BadViewIdUnknown)
        size = min(parameters.RequestedMaxReferencesPerNode or MAX_REFERENCES, MAX_REFERENCES)
        earlier = list(self._continuations)  # those of earlier requests may be freed to make room

        def one(wanted: Any) -> ua.BrowseResult:
            kind = self._space.read_attribute_value(wanted.ReferenceTypeId, AttributeIds.NodeClass).Value
            if wanted.NodeId not in self._space:
                raise Refused(StatusCodes.BadNodeIdUnknown)
            if not wanted.ReferenceTypeId.is_null() and (not kind or kind.Value != ua.NodeClass.ReferenceType):
                raise Refused(StatusCodes.BadReferenceTypeIdInvalid)
            if wanted.BrowseDirection > ua.BrowseDirection.Both:
                raise Refused(StatusCodes.BadBrowseDirectionInvalid)
            (whole,) = self._views.browse(ua.BrowseParameters(NodesToBrowse=[wanted]))
            if len(whole.References) > size and len(self._continuations) >= MAX_CONTINUATION_POINTS:
                if not earlier:
                    raise Refused(StatusCodes.BadNoContinuationPoints)
                del self._continuations[earlier.pop(0)]
            return self._page(whole.References, size)

        return results(parameters.NodesToBrowse, one, _no_references)

    def browse_next(self, parameters: Any) -> list[ua.BrowseResult]:
        def one(point: bytes) -> ua.BrowseResult:
            if point not in self._continuations:
                raise Refused(StatusCodes.BadContinuationPointInvalid)
            references, size = self._continuations.pop(point)
            return self._page([] if parameters.ReleaseContinuationPoints else references, size)

        return results(parameters.ContinuationPoints, one, _no_references)

    def _page(self, references: list[ua.ReferenceDescription], size: int) -> ua.BrowseResult:
        page = ua.BrowseResult(References=references[:size])
        if len(references) > size:
            page.ContinuationPoint = ua.ByteString(secrets.token_bytes(16))
            self._continuations[page.ContinuationPoint] = references[size:], size
        return page


def _no_references(refusal: Refused) -> ua.BrowseResult:
    return ua.BrowseResult(status(refusal.code))
