"""Two spellings of one device. The name server is a table."""

import asyncio
import json
import socket
from dataclasses import replace

import pytest

from agent.config.keys import listen_address
from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.errors import InputError
from agent.runtime.link.link import Link
from drivers import hosts
from tests.peers.memory_plc import MemoryPlc

REGISTER = {"table": "holding", "address": 5, "type": "int16"}


@pytest.fixture
def names(monkeypatch):
    table = {}
    monkeypatch.setattr(hosts, "addresses_of", lambda host: frozenset(table.get(host, ())))
    return table


@pytest.fixture
def load(tmp_path, exchanger_model, names):
    def load(read, written):
        save_model(tmp_path / "m.json", replace(exchanger_model, designs={}))
        document = {
            "version": 1,
            "endpoints": {"plc": {"url": f"modbus+tcp://{read}"}, "hmi": {"url": f"modbus+tcp://{written}:502"}},
            "tags": {"SP": {"endpoint": "plc", **REGISTER}},
            "sections": {"s": {"model": "m.json", "write": {"heartbeat": {"endpoint": "hmi", **REGISTER}}}},
        }
        (tmp_path / "c.yaml").write_text(json.dumps(document, ensure_ascii=False), encoding="utf-8")
        return load_config(tmp_path / "c.yaml")

    return load


@pytest.mark.parametrize(
    "host", ["127.0.0.010", "127.0.0.08", "127.8", "0x7f.0.0.8", "2130706440", "127.0.0.010.", "127.0.0.\uff1010"]
)
def test_numbers_that_the_system_reads_its_own_way_are_refused(load, host):
    with pytest.raises(InputError, match=r"c.yaml:1: endpoints.hmi.url: .*(four decimal numbers|If you mean 127.0.0)"):
        load("127.0.0.9", host)
    with pytest.raises(ValueError, match=r"four decimal|octal"):
        listen_address(f"{host}:80")


@pytest.mark.parametrize("number", range(256))
def test_an_accepted_address_means_what_the_system_takes_it_for(number):
    for host in (f"127.0.1.{number}", f"127.000.001.{number:03}"):
        try:
            hosts.check_host(host)
        except ValueError:
            assert 8 <= number < 100 and host.endswith(f".0{number:02}")
        else:
            assert hosts.canonical(host) == socket.inet_ntoa(socket.inet_aton(host))


@pytest.mark.parametrize(
    ("read", "written"), [("127.0.0.7", "127.000.000.007"), ("127.0.0.7", "[::ffff:127.0.0.7]"), ("localhost", "[::1]")]
)
def test_another_spelling_is_the_same_device(load, read, written):
    with pytest.raises(InputError, match="overlaps the tag SP"):
        load(read, written)


def test_names_are_compared_by_what_they_resolve_to(load, names):
    names |= {"plc.test": ["127.0.0.7"], "hmi.test": ["127.0.0.8"]}
    load("plc.test", "hmi.test").refuse_aliases()
    with pytest.raises(InputError, match="'hmi' and 'plc' reach the same device"):
        load("127.0.0.8", "hmi.test").refuse_aliases()


async def test_a_name_that_resolves_only_later_bars_the_write(load, names):
    config, device = load("127.0.0.8", "hmi.test"), MemoryPlc("hmi")
    config.refuse_aliases()
    names["hmi.test"] = ["127.0.0.8"]
    link, guarded = Link("hmi", lambda: device), config.sections["s"].write.heartbeat.address
    link.guard = config.guard
    link.write([(guarded, 1.0), (guarded.model_copy(update={"address": 9}), 2.0)])
    running = asyncio.create_task(link.run())
    await link.settled()
    running.cancel()
    await asyncio.wait([running])
    assert (device.cells, list(link.writes.owed())) == ({9: 2.0}, [guarded])
