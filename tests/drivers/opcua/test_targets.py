"""What is looked up before a write is allowed."""

from types import SimpleNamespace

from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from drivers.opcua.targets import Targets


async def test_a_path_that_is_protected_during_a_look_up_is_in_the_next():
    settings = OpcUaSettings(url="opc.tcp://127.0.0.1:4840", security="none")
    reading, asked = OpcUaAddress(path="Plant/TX110"), []

    async def look_up(addresses):
        asked.append(set(addresses))
        settings.protect([reading])

    async def read(*_):
        return []

    def key(address):
        raise ValueError("not found")

    targets = Targets(
        settings, SimpleNamespace(read=read, read_attributes=read), SimpleNamespace(changes=0, look_up=look_up, key=key)
    )
    for _ in range(2):
        assert await targets.find([OpcUaAddress(node="ns=2;s=Flag")]) == ["not found"]
    assert asked == [set(), {reading}]
