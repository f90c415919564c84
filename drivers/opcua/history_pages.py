"""One node's raw history, a page at a time (OPC UA Part 11, 6.4.3). What has been read outlives a session."""

import contextlib
import itertools
import math
from datetime import UTC
from typing import Any

import numpy as np
from asyncua import ua
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaStatusCodeError
from numpy.typing import NDArray

from drivers.interface import LinkError
from drivers.opcua.session import TOO_BIG, Session
from drivers.opcua.values import code_of, describe_refusal, number_in

MODEST_VALUES = 100  # for a server that fails without saying that it was asked for too much
FEWEST_VALUES = 4  # per request: room for two bounds, and for progress
MAX_VALUES = 20_000_000  # of a tag
MAX_EMPTY_PAGES = 50  # in a row. A server may send a few while it searches.
MAX_WINDOWS = 4096  # into which the time is cut, for a server that cannot give it in pages
MAX_RESTARTS = 2  # in a row, after the server has lost its place
_SHRINK = 4

_STAMPS = ua.TimestampsToReturn.Source, ua.TimestampsToReturn.Both, ua.TimestampsToReturn.Server
_FORMS = list(itertools.product(_STAMPS, (True, False)))  # timestamps and whether to ask for bounds, best first
_TOO_MUCH = (*TOO_BIG, StatusCodes.BadTimeout, StatusCodes.BadRequestTimeout)
_SESSION_LOST = StatusCodes.BadSessionIdInvalid, StatusCodes.BadSessionClosed, StatusCodes.BadSessionNotActivated
_FINAL = StatusCodes.BadNodeIdUnknown, StatusCodes.BadUserAccessDenied, StatusCodes.BadNotReadable
_NO_BOUND = StatusCodes.BadBoundNotFound, StatusCodes.BadBoundNotSupported


class Pages:
    """`count` is how many values to ask for at a time."""

    def __init__(self, index: int | None, since: float, until: float, count: int) -> None:
        self.reached = since  # all before this has been read
        self.count = count
        self.boolean = False
        self._index, self._until = index, until
        self._span_s, self._windows = until - since, 1
        self._form = 0
        self._pages = [np.empty((0, 2))]
        self._values = self._restarts = 0
        self._refusal = ""  # the first since the last progress

    def table(self) -> NDArray[np.float64]:
        """Rows of time and value, in order, with the last value of each time."""
        table = np.concatenate(self._pages)[::-1]
        return table[np.unique(table[:, 0], return_index=True)[1]]

    def ask_for_fewer(self, least: int) -> None:
        self.count = min(self.count, max(self.count // _SHRINK, least))

    async def read_on(self, session: Session, node: ua.NodeId, patience_s: float) -> None:
        """Raises ValueError if the server will give no more. After a LinkError, call it with another session."""
        while self.reached < self._until:
            try:
                await self._read_window(session, node, patience_s)
            except UaStatusCodeError as error:
                if error.code in _SESSION_LOST:
                    raise LinkError(describe_refusal(error)) from error
                self._refusal = self._refusal or describe_refusal(error)
                if not self._make_plainer(error.code):
                    raise ValueError(self._refusal) from error

    def _make_plainer(self, code: int) -> bool:
        """Whether a request is left to try. Servers seldom say exactly what they object to."""
        if code == StatusCodes.BadContinuationPointInvalid:
            self._restarts += 1
            return self._restarts <= MAX_RESTARTS
        if code in _TOO_MUCH and self.count > FEWEST_VALUES:
            self.ask_for_fewer(FEWEST_VALUES)
        elif code in _TOO_MUCH or code == StatusCodes.BadNoContinuationPoints:
            self._windows *= _SHRINK
            return self._windows <= MAX_WINDOWS
        elif code in _FINAL:
            return False
        else:
            self._form += 1
            if self._form == len(_FORMS) and self.count > MODEST_VALUES:
                self._form, self.count = 0, MODEST_VALUES
        return self._form < len(_FORMS)

    async def _read_window(self, session: Session, node: ua.NodeId, patience_s: float) -> None:
        """One request and its continuations."""
        start = self.reached
        end = self._until if self._windows == 1 else min(start + self._span_s / self._windows, self._until)
        stamps, bounds = _FORMS[self._form]
        details = ua.ReadRawModifiedDetails(False, _moment(start), _moment(end), ua.UInt32(self.count), bounds)
        wanted = ua.HistoryReadValueId(NodeId=node)
        parameters = ua.HistoryReadParameters(details, stamps, False, [wanted])
        empty = 0
        try:
            while empty < MAX_EMPTY_PAGES:
                before = self.reached
                values = await _page(session, parameters, patience_s)
                self._keep(values)
                empty = 0 if self.reached > before else empty + 1
                if not wanted.ContinuationPoint:
                    # Some servers stop at the count, and offer no continuation.
                    if len(values) < self.count or empty:
                        self.reached = max(self.reached, end)
                    return
            raise ValueError(f"the server sent {MAX_EMPTY_PAGES} pages in a row with nothing new")
        except LinkError:
            wanted.ContinuationPoint = None  # it ends with the session
            raise
        finally:
            if wanted.ContinuationPoint:  # a server has few of them
                parameters.ReleaseContinuationPoints = True
                with contextlib.suppress(LinkError, UaStatusCodeError):
                    await session.ask("HistoryRead", parameters)

    def _keep(self, values: list[ua.DataValue]) -> None:
        page = np.reshape([_point(each, self._index) for each in values], (-1, 2))
        page = page[np.isfinite(page[:, 0])]
        self._pages.append(page)
        self.boolean |= any(each.Value and each.Value.VariantType == ua.VariantType.Boolean for each in values)
        if (last := page[:, 0].max(initial=-math.inf)) > self.reached:
            self.reached, self._restarts, self._refusal = last, 0, ""
        self._values += len(values)
        if self._values > MAX_VALUES:
            raise ValueError(f"it has over {MAX_VALUES:,} values in that time")


async def _page(session: Session, parameters: Any, patience_s: float) -> list[ua.DataValue]:
    """Leaves in `parameters` the continuation point that the server may now hold."""
    (wanted,) = parameters.NodesToRead
    results = (await session.ask("HistoryRead", parameters, patience_s)).Results or []
    if len(results) != 1:
        raise ValueError(f"the server gave {len(results)} results for one node")
    code, point = code_of(results[0].StatusCode), results[0].ContinuationPoint
    if results[0].StatusCode.is_bad() and code != StatusCodes.BadNoData:
        wanted.ContinuationPoint = point or wanted.ContinuationPoint
        ua.StatusCode(ua.UInt32(code)).check()  # raises
    wanted.ContinuationPoint = point
    return getattr(results[0].HistoryData, "DataValues", None) or []


def _moment(seconds: float) -> ua.DateTime:
    return ua.DateTime.fromtimestamp(seconds, UTC)


def _point(data: ua.DataValue, index: int | None) -> tuple[float, float]:
    moment = data.SourceTimestamp or data.ServerTimestamp
    if moment is None or code_of(data.StatusCode) in _NO_BOUND:
        return math.nan, math.nan
    return moment.timestamp(), number_or_nan(data, index)


def number_or_nan(data: ua.DataValue, index: int | None) -> float:
    try:
        value = number_in(data, index)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan
