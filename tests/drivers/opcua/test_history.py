"""Reading an archive from a server that is slow, refuses requests, or has stopped archiving."""

import asyncio
import itertools
import time
from datetime import UTC, datetime

import numpy as np
import pytest
import pytest_asyncio
from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import struct_from_binary
from click.testing import CliRunner

from agent.cli.main import cli
from drivers.opcua import history
from drivers.opcua.history_pages import MAX_EMPTY_PAGES
from drivers.opcua.settings import OpcUaSettings
from tests.drivers.opcua.test_client import add, at
from tests.peers.quirky_opcua import QuirkyServer

pytestmark = pytest.mark.asyncio(loop_scope="module")

START = 1_700_000_040  # a whole minute
MINUTES = np.arange(121)
CODES = ua.StatusCodes


class Archive:
    """Every node's history: `points`, by minute, in pages of up to 50. `before` is awaited with each request."""

    def __init__(self):
        self.start = START
        self.points = {minute: float(minute) for minute in MINUTES.tolist()}
        self.requests, self.open_points = [], {}
        self.before = lambda _: asyncio.sleep(0)
        self._names = (str(number).encode() for number in itertools.count())

    async def __call__(self, body):
        request = struct_from_binary(ua.HistoryReadParameters, body)
        details, point = request.HistoryReadDetails, request.NodesToRead[0].ContinuationPoint
        if request.ReleaseContinuationPoints:
            self.open_points.pop(point, None)
            return ua.HistoryReadResponse(Results=[ua.HistoryReadResult()])
        self.requests.append(request)
        if result := await self.before(request):
            return ua.HistoryReadResponse(Results=[result])
        values = self.open_points.pop(point) if point else self.between(details.StartTime, details.EndTime)
        size = min(details.NumValuesPerNode, 50)
        return ua.HistoryReadResponse(Results=[self.page(values[:size], values[size:] or None)])

    def between(self, start, end):
        stamped = ((datetime.fromtimestamp(self.start + 60 * minute, UTC), x) for minute, x in self.points.items())
        return [
            ua.DataValue(value, ua.StatusCode(CODES.BadNoCommunication * (value is None)), SourceTimestamp=moment)
            for moment, value in stamped
            if start <= moment <= end
        ]

    def page(self, values, rest):
        point = None if rest is None else next(self._names)
        if point:
            self.open_points[point] = rest
        return ua.HistoryReadResult(ua.StatusCode(), point, ua.HistoryData(values))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def running():
    async with QuirkyServer().serving() as server:
        for name in ("A", "B", "Sloped"):
            node = await add(server, name, 30.0)
        configuration = await node.add_object(ua.NodeId("HA", 2), "0:HA Configuration")
        await configuration.add_property(ua.NodeId("Stepped", 2), "0:Stepped", False)
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setattr(history, "RETRY_AFTER_S", (0, 0, 0))
    return running.watch(monkeypatch)


@pytest.fixture
def archive(server):
    server.quirks["HistoryRead"] = archive = Archive()
    return archive


async def read(server, name="A", **keys):
    """The value at each minute and the warnings, or the reason why there are none."""
    settings = OpcUaSettings(url=server.url, security="none", **keys)
    (found,) = [each async for each in history.read_history(settings, at(name), START, START + 60 * MINUTES[-1])]
    return found if isinstance(found, str) else (found.at(START + 60.0 * MINUTES), " ".join(found.warnings))


async def assert_whole(server, **keys):
    values, warnings = await read(server, **keys)
    np.testing.assert_array_equal(values, MINUTES)
    assert not warnings


def refusal(code, *, as_fault=False):
    if as_fault:
        raise ServiceError(code)
    return ua.HistoryReadResult(ua.StatusCode(code))


async def test_a_page_may_take_several_timeouts_while_the_server_answers_nothing_else(server, archive):
    archive.before = lambda _: asyncio.sleep(1.0 * (len(archive.requests) == 2))
    await assert_whole(server, timeout=0.3)
    assert server.seen["CreateSession"] == 1


@pytest.mark.parametrize("mishap", ["hang up", "too slow", "BadSessionIdInvalid", "BadContinuationPointInvalid"])
async def test_reading_goes_on_from_the_last_value(server, archive, mishap):
    async def before(_):
        if len(archive.requests) != 2:
            return None
        if mishap.startswith("Bad"):
            return refusal(getattr(CODES, mishap), as_fault="Session" in mishap)
        return await (server.hang_up() if mishap == "hang up" else asyncio.sleep(1.0))

    archive.before = before
    await assert_whole(server, **({"timeout": 0.3, "handshake_timeout": 0.5} if mishap == "too slow" else {}))
    assert archive.requests[2].HistoryReadDetails.StartTime.timestamp() == START + 60 * 49


@pytest.mark.parametrize("as_fault", [True, False])
@pytest.mark.parametrize(
    ("status", "objects"),
    [
        ("BadBoundNotSupported", lambda details, _: details.ReturnBounds),
        ("BadHistoryOperationUnsupported", lambda details, _: details.ReturnBounds),
        ("BadTimestampNotSupported", lambda _, stamps: stamps != ua.TimestampsToReturn.Server),
        ("BadTimestampsToReturnInvalid", lambda _, stamps: stamps != ua.TimestampsToReturn.Both),
        ("BadResponseTooLarge", lambda details, _: details.NumValuesPerNode > 20),
        ("BadInvalidArgument", lambda details, _: details.NumValuesPerNode > 1000),
        ("BadNoContinuationPoints", lambda details, _: (details.EndTime - details.StartTime).seconds >= 60 * 50),
    ],
)
async def test_a_refusal_is_met_with_a_plainer_request(server, archive, status, objects, as_fault):
    async def before(request):
        if objects(request.HistoryReadDetails, request.TimestampsToReturn):
            return refusal(getattr(CODES, status), as_fault=as_fault)
        return None

    archive.before = before
    await assert_whole(server)


@pytest.mark.parametrize(
    "status", ["BadHistoryOperationUnsupported", "BadTimeout", "BadContinuationPointInvalid", "BadNotReadable"]
)
async def test_a_refusal_of_everything_ends_with_its_reason(server, status):
    server.refuse("HistoryRead", status, as_fault=False)
    assert status in await read(server)
    assert server.seen["HistoryRead"] <= 12


@pytest.mark.parametrize("trouble", ["BadUserAccessDenied", "nothing new", "values in that time"])
async def test_a_tag_that_is_cut_short_keeps_its_start_and_leaves_no_continuation_point(
    server, archive, monkeypatch, trouble
):
    async def before(request):
        if len(archive.requests) == 1:
            return None
        if trouble.startswith("Bad"):
            return refusal(getattr(CODES, trouble))
        return archive.page([], archive.open_points.pop(request.NodesToRead[0].ContinuationPoint))

    archive.before = before
    if trouble == "values in that time":
        monkeypatch.setattr("drivers.opcua.history_pages.MAX_VALUES", 10)
    values, warnings = await read(server)
    np.testing.assert_array_equal(values, np.where(MINUTES < 50, MINUTES, np.nan))
    assert trouble in warnings and not archive.open_points
    assert len(archive.requests) <= 1 + MAX_EMPTY_PAGES


async def test_an_archive_that_stopped_is_bad_from_then_on(server, archive):
    archive.points = {minute: float(minute) for minute in range(21)}
    values, warnings = await read(server)
    np.testing.assert_array_equal(values, [*range(21), 20, *[np.nan] * 99])
    assert "last archived at 2023-11-14T22:34:00Z, as 20, and it now reads 30" in warnings


async def test_a_value_that_still_stands_is_held(server, archive):
    archive.points = {0: 10.0, 2: 30.0}
    values, warnings = await read(server)
    assert (values.tolist(), warnings) == ([10, 10, *[30] * 119], "")


async def test_a_hole_in_a_regular_archive_is_named(server, archive):
    archive.points = {minute: float(minute) for minute in MINUTES.tolist() if not 30 < minute < 90}
    assert "nothing archived from 2023-11-14T22:44:00Z to 2023-11-14T23:44:00Z" in (await read(server))[1]


@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("Sloped", float, [0, 2, 4, 6, 8, 8, np.nan, np.nan, 30]),
        ("A", float, [0, 0, 0, 0, 8, 8, np.nan, np.nan, 30]),
        ("Sloped", bool, [0, 0, 0, 0, 1, 1, np.nan, np.nan, 1]),
    ],
)
async def test_good_values_are_joined_by_a_line_unless_they_are_stepped(server, archive, name, kind, expected):
    archive.points = {0: kind(0), 4: kind(8), 6: None, 8: kind(30)}
    np.testing.assert_allclose((await read(server, name))[0][:9], expected)


async def test_record_writes_what_it_had_when_the_server_went_away(server, archive, tmp_path):
    async def before(_):
        if len(archive.requests) == 2:
            server.refuse("CreateSession", "BadTooManySessions")
            await server.hang_up()

    archive.before, archive.start = before, time.time() // 60 * 60 - 7200
    tags = ", ".join(f"{name}: {{endpoint: plc, node: 'nsu=urn:plc;s={name}'}}" for name in "AB")
    config, out = tmp_path / "c.yaml", tmp_path / "r.csv"
    config.write_text(f"version: 1\nendpoints: {{plc: {{url: '{server.url}', security: none}}}}\ntags: {{{tags}}}")
    arguments = ["record", str(config), "--out", str(out), "--since", "3h", "--period", "1m"]
    result = await asyncio.to_thread(CliRunner().invoke, cli, arguments)
    assert result.exit_code == 1
    assert "A was read only up to" in result.output and "1 of its 2 tags not read" in result.output
    assert [line.split(",")[1] for line in out.read_text().splitlines()[1:52]] == [*map(str, range(50)), "Bad"]
