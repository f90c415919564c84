"""Each service and filter, from asyncua and from node-opcua, on injected time. What is expected is from Part 4."""

import contextlib
import json
from datetime import UTC, datetime, timedelta
from functools import partial
from types import SimpleNamespace

import pytest
import pytest_asyncio
from asyncua import Client, Server, ua
from asyncua.server import binary_server_asyncio

from agent.runtime.uaserver.access import GuardedServer, Users
from agent.runtime.uaserver.alarms import AlarmConditions
from agent.runtime.uaserver.messages import Setup
from agent.runtime.uaserver.nodes import NAMESPACE, add_variable, node_id, standard
from agent.runtime.uaserver.services.dispatch import Services
from agent.runtime.uaserver.services.events import SERVER
from drivers.opcua.adapter import serve_with
from tests.agent.runtime.uaserver.services.test_services import ALARM, LEVEL, OP, field, where
from tests.peers import asyncua_client
from tests.peers.node_opcua.client import node_client
from tests.peers.node_opcua.peer import ABSENT, INSTALLED, PASSWORD, USER

pytestmark = pytest.mark.asyncio(loop_scope="module")

CODES, IDS, TRIGGER, MODE = ua.StatusCodes, ua.ObjectIds, ua.DataChangeTrigger, ua.MonitoringMode
VALUE, NOTIFIER, ABSOLUTE, PERCENT = 13, 12, 1, 2


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def rig():
    internal = GuardedServer(Users(Setup(("127.0.0.1", 0), None, {USER: PASSWORD}), print))
    rig = SimpleNamespace(now=0.0, server=Server(internal))
    rig.services = Services(internal.aspace, internal.view_service, lambda: rig.now)
    AlarmConditions(rig.services, None)
    await rig.server.init()
    await rig.server.register_namespace(NAMESPACE)
    rig.server.set_endpoint("opc.tcp://127.0.0.1:0")
    rig.server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    add_variable(rig.server, standard(IDS.ObjectsFolder), LEVEL, "level", standard(IDS.Double))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binary_server_asyncio, "UaProcessor", binary_server_asyncio.UaProcessor)  # to put it back
        serve_with(rig.services)
        async with rig.server:
            rig.url = f"opc.tcp://127.0.0.1:{rig.server.bserver.port}"
            yield rig


@contextlib.asynccontextmanager
async def asyncua_sender(url):
    client = Client(url, timeout=30, watchdog_intervall=600)
    client.set_user(USER)
    client.set_password(PASSWORD)
    async with client:
        yield partial(asyncua_client.send, client)


@pytest_asyncio.fixture(scope="module", loop_scope="module", params=["asyncua", "node-opcua"])
async def send(request, rig, require, tmp_path_factory):
    async def by_node(service, parameters):
        options = json.dumps(asyncua_client.for_node_opcua(parameters)["options"])
        return await ask("send", {"service": service, "options": options})

    if request.param == "asyncua":
        async with asyncua_sender(rig.url) as by_asyncua:
            yield by_asyncua
        return
    require(INSTALLED, ABSENT)
    async with node_client() as ask:
        folder = str(tmp_path_factory.mktemp("node"))
        assert (
            await ask("connect", {"url": rig.url, "folder": folder, "user": USER, "password": PASSWORD}) == "connected"
        )
        yield by_node


class Hmi:
    """A session with one subscription."""

    def __init__(self, rig, send):
        self.rig, self.send = rig, send

    async def ask(self, service, **keys):
        return await self.send(service, getattr(ua, f"{service}Parameters")(**keys))

    async def results(self, service, **keys):
        response = await self.ask(service, **keys)
        assert "results" in response
        return response["results"]

    async def subscribe(self):
        times = {"RequestedPublishingInterval": 1000, "RequestedLifetimeCount": 30, "RequestedMaxKeepAliveCount": 1}
        self.number = (await self.ask("CreateSubscription", **times, PublishingEnabled=True))["subscriptionId"]
        return self

    async def monitor(self, node=LEVEL, attribute=VALUE, mode=MODE.Reporting, **keys):
        item = ua.MonitoredItemCreateRequest(ua.ReadValueId(node, attribute), mode, parameters(**keys))
        return (await self.results("CreateMonitoredItems", SubscriptionId=self.number, ItemsToCreate=[item]))[0]

    async def call(self, method, *arguments, on=SERVER):
        wanted = ua.CallMethodRequest(on, standard(method), list(arguments))
        return (await self.results("Call", MethodsToCall=[wanted]))[0]

    async def set(self, *values):
        """Each has a new source timestamp."""
        for step, value in enumerate(values):
            code = ua.StatusCode(CODES.BadNoData if value is None else CODES.Good)
            when = datetime.now(UTC) + timedelta(seconds=step)
            await self.rig.server.write_attribute_value(LEVEL, ua.DataValue(float(value or 0), code, when))
            self.rig.services.monitoring.changed(LEVEL)

    async def published(self, kind):
        self.rig.now += 1
        self.rig.services.monitoring.tick()
        message = (await self.ask("Publish"))["notificationMessage"]
        return [entry for each in message["notificationData"] for entry in each[kind]]

    async def values(self):
        return [each["value"]["value"] for each in await self.published("monitoredItems")]

    async def events(self):
        return [each["eventFields"][0] for each in await self.published("events")]


def parameters(**keys):
    return ua.MonitoringParameters(**{"QueueSize": 10, "DiscardOldest": True} | keys)


@pytest_asyncio.fixture(loop_scope="module")
async def hmi(rig, send):
    hmi = await Hmi(rig, send).subscribe()
    await hmi.set(0)
    yield hmi
    assert await hmi.results("DeleteSubscriptions", SubscriptionIds=[hmi.number]) == [CODES.Good]


@pytest.mark.parametrize("modified", [False, True])
@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ((TRIGGER.Status,), [0, None, 5]),
        ((TRIGGER.StatusValue,), [0, 1, 5, None, 5]),
        ((TRIGGER.StatusValueTimestamp,), [0, 1, 1, 5, None, 5]),
        ((TRIGGER.StatusValue, ABSOLUTE, 2.0), [0, 5, None, 5]),
    ],
)
async def test_data_change_filters(hmi, given, expected, modified):
    wanted = {"Filter": ua.DataChangeFilter(*given)}
    made = await hmi.monitor(**{} if modified else wanted)
    if modified:
        change = ua.MonitoredItemModifyRequest(made["monitoredItemId"], parameters(**wanted))
        (made,) = await hmi.results("ModifyMonitoredItems", SubscriptionId=hmi.number, ItemsToModify=[change])
    assert made["statusCode"] == CODES.Good
    await hmi.set(1, 1, 5, None, 5)
    assert await hmi.values() == expected


async def test_filters_that_cannot_be_honoured(hmi):
    events = {"node": SERVER, "attribute": NOTIFIER}
    for keys, refusal in [
        ({"Filter": ua.DataChangeFilter(TRIGGER.StatusValue, PERCENT, 5.0)}, CODES.BadDeadbandFilterInvalid),
        ({"Filter": ua.AggregateFilter()}, CODES.BadMonitoredItemFilterUnsupported),
        ({"Filter": where()}, CODES.BadFilterNotAllowed),
        (events, CODES.BadMonitoredItemFilterInvalid),
        (events | {"Filter": ua.DataChangeFilter()}, CODES.BadFilterNotAllowed),
        (events | {"Filter": where((OP.InView, 1))}, CODES.BadMonitoredItemFilterUnsupported),
        (events | {"Filter": where((OP.IsNull, ua.AttributeOperand(AttributeId=VALUE)))}, CODES.BadEventFilterInvalid),
    ]:
        assert (await hmi.monitor(**keys))["statusCode"] == refusal, keys


async def test_every_event_operator(hmi):
    def word(number):
        return ua.LiteralOperand(ua.Variant(number, ua.VariantType.UInt16))

    severity, second = field("Severity"), ua.ElementOperand(1)
    clauses = [
        ([(OP.Equals, field("Message"), ua.LocalizedText("T1 reads high"))], True),
        ([(OP.Equals, field("EventId"), ALARM.fields["EventId"].Value)], True),
        ([(OP.IsNull, severity)], False),
        ([(OP.GreaterThan, severity, 500.0)], False),
        ([(OP.LessThan, severity, 501.0)], True),
        ([(OP.GreaterThanOrEqual, severity, "500")], True),
        ([(OP.LessThanOrEqual, severity, 499.0)], False),
        ([(OP.Like, field("Message"), "T_ %")], True),
        ([(OP.Not, field("ActiveState/Id"))], False),
        ([(OP.Between, severity, 1.0, 1000.0)], True),
        ([(OP.InList, field("SourceNode"), SERVER, node_id("pipe"))], True),
        ([(OP.And, second, True), (OP.OfType, standard(IDS.ConditionType))], True),
        ([(OP.Or, second, False), (OP.OfType, standard(IDS.AuditEventType))], False),
        ([(OP.Equals, second, 4.0), (OP.BitwiseAnd, severity, word(6))], True),
        ([(OP.Equals, second, 501.0), (OP.BitwiseOr, severity, word(1))], True),
    ]
    for handle, (elements, _) in enumerate(clauses):
        made = await hmi.monitor(SERVER, NOTIFIER, Filter=where(*elements), ClientHandle=handle)
        assert made["statusCode"] == CODES.Good
    hmi.rig.services.monitoring.emit(ALARM)
    heard = [each["clientHandle"] for each in await hmi.published("events")]
    assert heard == [handle for handle, (_, passes) in enumerate(clauses) if passes]


async def test_modes_triggering_and_deleting_items(hmi):
    held, trigger = [(await hmi.monitor(mode=MODE.Sampling))["monitoredItemId"] for _ in range(2)]
    own = {"SubscriptionId": hmi.number}
    linked = await hmi.ask("SetTriggering", **own, TriggeringItemId=trigger, LinksToAdd=[held])
    assert linked["addResults"] == [CODES.Good]
    assert await hmi.values() == []
    assert await hmi.results("SetMonitoringMode", **own, MonitoringMode=MODE.Reporting, MonitoredItemIds=[held]) == [0]
    assert await hmi.results("SetPublishingMode", PublishingEnabled=False, SubscriptionIds=[hmi.number]) == [0]
    assert await hmi.values() == []
    await hmi.ask("SetPublishingMode", PublishingEnabled=True, SubscriptionIds=[hmi.number])
    assert await hmi.values() == [0]
    deleted = await hmi.results("DeleteMonitoredItems", **own, MonitoredItemIds=[held, held])
    assert deleted == [CODES.Good, CODES.BadMonitoredItemIdInvalid]


async def test_modifying_republishing_and_acknowledging(hmi):
    own = {"SubscriptionId": hmi.number}
    revised = await hmi.ask("ModifySubscription", **own, RequestedPublishingInterval=1, RequestedMaxKeepAliveCount=1)
    assert (revised["revisedPublishingInterval"], revised["revisedLifetimeCount"]) == (50, 3)
    await hmi.monitor()
    await hmi.values()
    again = await hmi.ask("Republish", **own, RetransmitSequenceNumber=1)
    assert again["notificationMessage"]["notificationData"][0]["monitoredItems"][0]["value"]["value"] == 0
    hmi.rig.now += 1
    hmi.rig.services.monitoring.tick()
    received = [ua.SubscriptionAcknowledgement(hmi.number, 1)]
    assert await hmi.results("Publish", SubscriptionAcknowledgements=received) == [CODES.Good]
    assert await hmi.ask("Republish", **own, RetransmitSequenceNumber=1) == "BadMessageNotAvailable"
    assert (await hmi.ask("Cancel", RequestHandle=1))["cancelCount"] == 0


async def test_a_subscription_is_taken_over_from_another_session(hmi):
    async with asyncua_sender(hmi.rig.url) as other:
        before = await Hmi(hmi.rig, other).subscribe()
        await before.monitor()
        await before.values()
        await hmi.ask("DeleteSubscriptions", SubscriptionIds=[hmi.number])
        hmi.number = before.number
        (taken,) = await hmi.results("TransferSubscriptions", SubscriptionIds=[hmi.number], SendInitialValues=True)
    assert (taken["statusCode"], taken["availableSequenceNumbers"]) == (CODES.Good, [1])
    assert await hmi.values() == [0]


async def test_methods(hmi):
    item = (await hmi.monitor(ClientHandle=7))["monitoredItemId"]
    number = ua.Variant(hmi.number, ua.VariantType.UInt32)
    assert (await hmi.call(IDS.Server_GetMonitoredItems, number))["outputArguments"] == [[item], [7]]
    await hmi.values()
    await hmi.call(IDS.Server_ResendData, number)
    assert await hmi.values() == [0]
    listening = ua.Variant((await hmi.monitor(SERVER, NOTIFIER, Filter=where()))["monitoredItemId"], number.VariantType)
    await hmi.call(IDS.ConditionType_ConditionRefresh, number, on=standard(IDS.ConditionType))
    await hmi.call(IDS.ConditionType_ConditionRefresh2, number, listening, on=standard(IDS.ConditionType))
    assert await hmi.events() == [f"ns=0;i={IDS.RefreshStartEventType}", f"ns=0;i={IDS.RefreshEndEventType}"] * 2
    arguments = ua.Variant(b"id"), ua.Variant(ua.LocalizedText("seen"))
    unknown = await hmi.call(IDS.AcknowledgeableConditionType_Acknowledge, *arguments, on=node_id("absent"))
    assert unknown["statusCode"] == CODES.BadNodeIdUnknown


async def test_reading_writing_and_browsing(hmi):
    asked = [ua.ReadValueId(LEVEL, VALUE), ua.ReadValueId(standard(IDS.Server_NamespaceArray), VALUE, "2")]
    assert [each["value"] for each in await hmi.results("Read", NodesToRead=asked)] == [0, [NAMESPACE]]
    change = ua.WriteValue(LEVEL, VALUE, Value=ua.DataValue(1.0))
    assert await hmi.results("Write", NodesToWrite=[change]) == [CODES.BadNotWritable]
    raw = ua.ReadRawModifiedDetails()
    (past,) = await hmi.results("HistoryRead", HistoryReadDetails=raw, NodesToRead=[ua.HistoryReadValueId(LEVEL)])
    assert past["statusCode"] == CODES.BadHistoryOperationUnsupported
    browsing = {"NodesToBrowse": [ua.BrowseDescription(SERVER)]}
    (whole,) = await hmi.results("Browse", **browsing)
    (first,) = await hmi.results("Browse", **browsing, RequestedMaxReferencesPerNode=len(whole["references"]) - 1)
    point = bytes.fromhex(first["continuationPoint"])
    (last,) = await hmi.results("BrowseNext", ContinuationPoints=[point], ReleaseContinuationPoints=False)
    assert (first["references"] + last["references"], len(last["references"])) == (whole["references"], 1)
