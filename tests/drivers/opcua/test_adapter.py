"""The private members that the adapters rely on. If one fails after an upgrade, mend that adapter."""

import inspect
import re
from pathlib import Path

import pytest
from asyncua import Client
from asyncua.client.ua_client import UaClient, UASocketProtocol
from asyncua.server import binary_server_asyncio
from asyncua.server.uaprocessor import UaProcessor
from pymodbus.server.requesthandler import ServerRequestHandler

from drivers.opcua import adapter

ROOT = Path(__file__).parents[3]


@pytest.mark.parametrize(
    ("owner", "name", "arguments"),
    [
        (UaClient, "_send_request", ["request", "timeout", "message_type"]),
        (UaClient, "_make_protocol", []),
        (UaClient, "_set_state", None),
        (UaProcessor, "_process_message", ["typeid", "requesthdr", "seqhdr", "body"]),
        (UaProcessor, "_should_close_session_on_transport_loss", []),
        (UaProcessor, "_session_watchdog_loop", []),
    ],
)
def test_asyncua_still_has_the_private_calls(owner, name, arguments):
    assert hasattr(owner, name), f"asyncua has moved {owner.__name__}.{name}: mend drivers/opcua/adapter.py"
    assert arguments in (None, list(inspect.signature(getattr(owner, name)).parameters)[1:])


def test_the_libraries_still_keep_their_state_where_the_adapters_look():
    assert adapter.can_send(Client("opc.tcp://127.0.0.1:1").uaclient)
    assert UASocketProtocol()._connection._limits.max_send_buffer
    assert UASocketProtocol()._connection.security_token.CreatedAt
    assert {"_transport", "_connection"} <= set(UaProcessor.__init__.__code__.co_names)
    assert "UaProcessor" in binary_server_asyncio.OPCUAProtocol.connection_made.__code__.co_names
    assert "server.context" in inspect.getsource(ServerRequestHandler), "mend drivers/modbus/adapter.py"


def test_no_other_module_reaches_into_either_library():
    users = {
        path.relative_to(ROOT).as_posix()
        for package in ("agent", "drivers")
        for path in (ROOT / package).rglob("*.py")
        if re.search(r"^from (asyncua|pymodbus)", text := path.read_text(encoding="utf-8"), re.MULTILINE)
        and re.search(r"(?<!self)(?<!cls)\._(?!replace)[a-z]", text)
    }
    assert users == {"drivers/opcua/adapter.py"}
