"""The services, in memory and on injected time. What is expected is from OPC UA Part 4."""

from types import SimpleNamespace

import pytest
import pytest_asyncio
from asyncua import Server, ua
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.runtime.uaserver.nodes import add_variable, node_id, standard
from agent.runtime.uaserver.services.dispatch import Services
from agent.runtime.uaserver.services.events import SERVER, Selection, UaEvent
from agent.runtime.uaserver.services.items import FEWEST_EVENTS
from drivers.opcua.adapter import Request

pytestmark = pytest.mark.asyncio(loop_scope="module")

LEVEL, OP = node_id("level"), ua.FilterOperator
ALARM = UaEvent.of(
    (ua.ObjectIds.AlarmConditionType, ua.ObjectIds.ConditionType),
    node_id("pipe"),
    {"SourceName": "pipe*1", "Message": ua.LocalizedText("T1 reads high"), "Severity": 500, "ActiveState/Id": True},
)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def server():
    server = Server()
    await server.init()
    add_variable(server, standard(ua.ObjectIds.ObjectsFolder), LEVEL, "level", standard(ua.ObjectIds.Double))
    return server


class Session:
    def __init__(self, rig, user):
        self.rig, self.user, self.answers = rig, SimpleNamespace(name=user), []

    async def ask(self, service, **keys):
        """The result, the name of the refusal, or None while it waits."""
        parameters, before = getattr(ua, f"{service}Parameters")(**keys), len(self.answers)
        refuse = lambda code: self.answers.append(ua.StatusCode(code).name)  # noqa: E731
        await self.rig.services.serve(
            Request(service, parameters, self, None, 7, 0, self.answers.append, refuse, lambda: True)
        )
        return self.answers[-1] if len(self.answers) > before else None

    async def subscribe(self, **keys):
        times = {"RequestedPublishingInterval": 1000, "RequestedLifetimeCount": 30, "RequestedMaxKeepAliveCount": 3}
        self.number = (await self.ask("CreateSubscription", **times | keys, PublishingEnabled=True)).SubscriptionId
        return self

    async def monitor(self, node=LEVEL, attribute=13, mode=ua.MonitoringMode.Reporting, **keys):
        how = ua.MonitoringParameters(**{"QueueSize": 10, "DiscardOldest": True} | keys)
        item = ua.MonitoredItemCreateRequest(ua.ReadValueId(node, attribute), mode, how)
        return (await self.ask("CreateMonitoredItems", SubscriptionId=self.number, ItemsToCreate=[item]))[0]

    async def published(self):
        self.rig.tick()
        return await self.ask("Publish")

    async def values(self):
        result = await self.published()
        items = [item for each in result.NotificationMessage.NotificationData for item in each.MonitoredItems]
        return [each.Value.Value.Value if each.Value.StatusCode.is_good() else "bad" for each in items]


class Rig:
    def __init__(self, server):
        self.server, self.now = server, 0.0
        self.services = Services(server.iserver.aspace, server.iserver.view_service, lambda: self.now)

    def tick(self, times=1):
        for _ in range(times):
            self.now += 1
            self.services.monitoring.tick()

    async def set(self, *values):
        for value in values:
            bad = ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNoData))
            await self.server.write_attribute_value(LEVEL, bad if value == "bad" else ua.DataValue(float(value)))
            self.services.monitoring.changed(LEVEL)


@pytest_asyncio.fixture(loop_scope="module")
async def hmi(server):
    rig = Rig(server)
    await rig.set(0)
    return await Session(rig, "ann").subscribe()


def field(path):
    return ua.SimpleAttributeOperand(
        standard(ua.ObjectIds.BaseEventType), [*map(ua.QualifiedName, path.split("/"))], 13
    )


def where(*elements):
    def operand(each):
        return each if isinstance(each, ua.FilterOperand) else ua.LiteralOperand(ua.Variant(each))

    made = [ua.ContentFilterElement(operator, [*map(operand, operands)]) for operator, *operands in elements]
    return ua.EventFilter([field("EventType")], ua.ContentFilter(made))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [0, 1, 5, "bad", 5]),
        ({"Filter": ua.DataChangeFilter(ua.DataChangeTrigger.Status)}, [0, "bad", 5]),
        ({"Filter": ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, 1, 2.0)}, [0, 5, "bad", 5]),
        ({"SamplingInterval": 60_000}, [0, "bad", 5]),
        ({"QueueSize": 1}, [5]),
        ({"QueueSize": 2}, ["bad", 5]),
        ({"QueueSize": 2, "DiscardOldest": False}, [0, 5]),
    ],
)
async def test_filters_and_queues_and_a_change_of_status_always_counts(hmi, keys, expected):
    await hmi.monitor(**keys)
    await hmi.rig.set(1, 1, 5, "bad", 5)
    assert await hmi.values() == expected


async def test_a_value_that_came_too_soon_is_sampled_later(hmi):
    await hmi.monitor(SamplingInterval=1500)
    await hmi.rig.set(1, 2)
    assert [await hmi.values() for _ in range(2)] == [[0], [2]]


@pytest.mark.parametrize(
    ("keys", "refusal"),
    [
        ({"node": node_id("absent")}, "BadNodeIdUnknown"),
        ({"attribute": 12}, "BadAttributeIdInvalid"),
        ({"Filter": ua.DataChangeFilter(ua.DataChangeTrigger.StatusValue, 2, 5.0)}, "BadDeadbandFilterInvalid"),
        ({"Filter": ua.AggregateFilter()}, "BadMonitoredItemFilterUnsupported"),
        ({"Filter": where()}, "BadFilterNotAllowed"),
        ({"node": SERVER, "attribute": 12}, "BadMonitoredItemFilterInvalid"),
        ({"node": SERVER, "attribute": 12, "Filter": where((OP.InView, 1))}, "BadMonitoredItemFilterUnsupported"),
        ({"node": SERVER, "attribute": 12, "Filter": where((OP.Not, ua.ElementOperand(0)))}, "BadEventFilterInvalid"),
        ({"node": SERVER, "attribute": 12, "Filter": where((OP.Equals, 1))}, "BadEventFilterInvalid"),
    ],
)
async def test_what_cannot_be_honoured_is_refused(hmi, keys, refusal):
    assert (await hmi.monitor(**keys)).StatusCode.name == refusal


@pytest.mark.parametrize(
    ("elements", "passes"),
    [
        ([(OP.Equals, field("ActiveState/Id"), True)], True),
        ([(OP.Equals, field("Severity"), "500")], True),
        ([(OP.Between, field("Severity"), 501, 1000)], False),
        ([(OP.Like, field("Message"), "T_ %[g-h]")], True),
        ([(OP.Like, field("SourceName"), "pipe*")], False),
        ([(OP.Like, field("SourceName"), "[^q]ipe*_")], True),
        ([(OP.OfType, standard(ua.ObjectIds.ConditionType))], True),
        ([(OP.OfType, standard(ua.ObjectIds.AuditEventType))], False),
        ([(OP.InList, field("SourceNode"), SERVER, node_id("pipe"))], True),
        ([(OP.IsNull, field("Absent"))], True),
        ([(OP.Not, ua.ElementOperand(1)), (OP.Equals, field("Absent"), 1)], False),
        ([(OP.Or, ua.ElementOperand(1), True), (OP.Equals, field("Absent"), 1)], True),
        ([(OP.GreaterThan, ua.ElementOperand(1), 0), (OP.BitwiseAnd, field("Severity"), 4)], True),
    ],
)
async def test_where_clauses(server, elements, passes):
    assert Selection(server.iserver.aspace, where(*elements)).passes(ALARM) == passes


async def test_lost_events_are_told_of_once_and_a_modified_item_keeps_its_filter(hmi):
    made = await hmi.monitor(SERVER, 12, Filter=where(), QueueSize=1)
    change = ua.MonitoredItemModifyRequest(made.MonitoredItemId, ua.MonitoringParameters(DiscardOldest=True))
    await hmi.ask("ModifyMonitoredItems", SubscriptionId=hmi.number, ItemsToModify=[change])
    for _ in range(FEWEST_EVENTS + 50):
        hmi.rig.services.monitoring.emit(ALARM)
    results = [await hmi.published(), await hmi.ask("Publish"), await hmi.ask("Publish")]
    kinds = [
        event.EventFields[0].Value for each in results for event in each.NotificationMessage.NotificationData[0].Events
    ]
    assert kinds == [standard(ua.ObjectIds.EventQueueOverflowEventType)] + [ALARM.types[0]] * FEWEST_EVENTS
    assert [each.MoreNotifications for each in results] == [True, True, False]


async def test_modes_and_triggering(hmi):
    held = (await hmi.monitor(mode=ua.MonitoringMode.Sampling, SamplingInterval=0)).MonitoredItemId
    assert await hmi.values() == []
    trigger = (await hmi.monitor(mode=ua.MonitoringMode.Sampling)).MonitoredItemId
    await hmi.ask("SetTriggering", SubscriptionId=hmi.number, TriggeringItemId=trigger, LinksToAdd=[held])
    await hmi.rig.set(1)
    await hmi.ask("SetPublishingMode", PublishingEnabled=False, SubscriptionIds=[hmi.number])
    hmi.rig.tick(2)
    assert await hmi.values() == []
    await hmi.ask("SetPublishingMode", PublishingEnabled=True, SubscriptionIds=[hmi.number])
    assert await hmi.values() == [0, 1]


async def test_keep_alives_republishing_and_the_end_of_a_lifetime(hmi):
    await hmi.monitor()
    first = (await hmi.published()).NotificationMessage
    assert await hmi.ask("Republish", SubscriptionId=hmi.number, RetransmitSequenceNumber=1) == first
    await hmi.ask("Publish", SubscriptionAcknowledgements=[ua.SubscriptionAcknowledgement(hmi.number, 1)] * 2)
    assert await hmi.ask("Republish", SubscriptionId=hmi.number, RetransmitSequenceNumber=1) == "BadMessageNotAvailable"
    hmi.rig.tick(3)
    alive = hmi.answers[-1]
    assert (alive.NotificationMessage.SequenceNumber, alive.NotificationMessage.NotificationData) == (2, [])
    assert [each.name for each in alive.Results] == ["Good", "BadSequenceNumberUnknown"]
    hmi.rig.tick(30)
    assert (await hmi.ask("Publish")).NotificationMessage.NotificationData[0].Status.name == "BadTimeout"
    assert await hmi.ask("Publish") == "BadNoSubscription"


async def test_only_the_same_user_takes_a_subscription_over(hmi):
    await hmi.monitor()
    await hmi.published()
    wish = {"SubscriptionIds": [hmi.number], "SendInitialValues": True}
    for user in (None, "bob"):
        other = Session(hmi.rig, user)
        assert (await other.ask("DeleteSubscriptions", SubscriptionIds=[hmi.number]))[
            0
        ].name == "BadSubscriptionIdInvalid"
        assert await other.ask("Republish", SubscriptionId=hmi.number) == "BadSubscriptionIdInvalid"
        assert (await other.ask("TransferSubscriptions", **wish)).Results[0].StatusCode.name == "BadUserAccessDenied"
    again = Session(hmi.rig, "ann")
    assert (await again.ask("TransferSubscriptions", **wish)).Results[0].AvailableSequenceNumbers == [1]
    assert await again.values() == [0]
    assert (await hmi.ask("Publish")).NotificationMessage.NotificationData[
        0
    ].Status.name == "GoodSubscriptionTransferred"


async def test_reading_and_browsing(hmi):
    names = standard(ua.ObjectIds.Server_NamespaceArray)
    asked = [ua.ReadValueId(names, 13, each) for each in ("0", "7:9", "2:1")]
    part, beyond, wrong = await hmi.ask("Read", NodesToRead=asked, TimestampsToReturn=ua.TimestampsToReturn.Neither)
    assert (part.Value.Value, part.SourceTimestamp) == (["http://opcfoundation.org/UA/"], None)
    assert (beyond.StatusCode.name, wrong.StatusCode.name) == ("BadIndexRangeNoData", "BadIndexRangeInvalid")
    assert await hmi.ask("Read") == "BadNothingToDo"
    (whole,) = await hmi.ask("Browse", NodesToBrowse=[ua.BrowseDescription(SERVER)])
    (page,) = await hmi.ask("Browse", NodesToBrowse=[ua.BrowseDescription(SERVER)], RequestedMaxReferencesPerNode=4)
    found = list(page.References)
    while page.ContinuationPoint:
        (page,) = (
            await hmi.ask("BrowseNext", ContinuationPoints=[page.ContinuationPoint], ReleaseContinuationPoints=False)
        ).Results
        found += page.References
    assert len(found) > 4
    assert found == whole.References


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(["change", "tick", "publish"]), max_size=25))
async def test_in_any_order_every_change_arrives_once_and_numbers_do_not_skip(server, steps):
    rig, sent = Rig(server), [0]
    await rig.set(0)
    hmi = await Session(rig, None).subscribe(MaxNotificationsPerPublish=2)
    await hmi.monitor(QueueSize=100)
    for step in [*steps, *["tick", "publish"] * 14]:
        if step == "change":
            sent.append(len(sent))
            await rig.set(sent[-1])
        elif step == "tick":
            rig.tick()
        else:
            await hmi.ask("Publish")
    messages = [each.NotificationMessage for each in hmi.answers if isinstance(each, ua.PublishResult)]
    full = [each for each in messages if each.NotificationData]
    assert [each.SequenceNumber for each in full] == list(range(1, len(full) + 1))
    assert [item.Value.Value.Value for each in full for item in each.NotificationData[0].MonitoredItems] == sent
