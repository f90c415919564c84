"""The OPC UA driver, its commands and the whole agent against node-opcua, a server that we did not write."""

import asyncio
import contextlib
import shutil
from itertools import islice

import pytest
import yaml
from click.testing import CliRunner
from cryptography.hazmat.primitives.serialization import Encoding

from agent.cli.main import cli
from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.runtime.agent import Agent
from agent.simulation.clock import SteppedClock
from drivers.interface import LinkError
from drivers.opcua import certificates
from drivers.opcua.browse import browse
from drivers.opcua.client import OpcUaDriver
from drivers.opcua.security import CheckedClient
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings
from plants.catalogue import PLANTS
from plants.faults import parse_fault
from tests.peers.node_opcua.peer import ABSENT, INSTALLED, PASSWORD, USER, NodeOpcUa, tag
from tests.peers.proxy import FaultProxy

PLANT = PLANTS["exchanger"]()
INSTRUMENTS = (*PLANT.outputs, *PLANT.inputs)
FLAGS = [f"{name}.Fault" for name in INSTRUMENTS]
NUMBERS = ["SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Float", "Double"]
TAGS = {
    **{name: tag("Double", 0) for name in INSTRUMENTS},
    **{name: tag("Boolean", False, writable=True) for name in FLAGS},
    **{name: tag(name, 0, writable=True) for name in NUMBERS},
    "Steady": tag("Double", 21.5, unit="degC"),
    "Words": tag("Int16", [10, 20, 30], writable=True),
    "Bits": tag("Boolean", [True, False, False], writable=True),
}
STEADY = (OpcUaAddress(path="Plant/Steady"), OpcUaAddress(node="nsu=urn:plant;s=Steady"))


def plantwatch(*arguments, typed=None):
    return CliRunner().invoke(cli, list(map(str, arguments)), input=typed, catch_exceptions=False)


def at(name, index=None):
    return OpcUaAddress(node=f"nsu=urn:plant;s={name}", index=index)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("node_opcua")


@pytest.fixture(scope="module")
def peer(require, folder):
    require(INSTALLED, ABSENT)
    peer = NodeOpcUa(folder / "peer", TAGS)
    for name in ("pki", "user"):
        assert plantwatch("certificate", "--pki", folder / name, "--host", name).exit_code == 0
        peer.trust(certificates.read_certificate(folder / name / "certificate.der").public_bytes(Encoding.PEM), name)
    (folder / "password").write_text(f"{PASSWORD}\n")
    with peer:
        assert plantwatch("trust", peer.url, "--pki", folder / "pki", typed="y\n").exit_code == 0
        yield peer


@pytest.fixture
def settings(peer, folder):
    def make(**keys):
        keys = {"url": peer.url, "security": "encrypt", "timeout": 20, **keys}
        return OpcUaSettings.model_validate(keys, context={"folder": folder})

    return make


@contextlib.asynccontextmanager
async def connected(settings):
    driver = OpcUaDriver(settings)
    try:
        await driver.connect()
        yield driver
    finally:
        await driver.close()


LOG_INS = {
    "AnonymousIdentityToken": {},
    "UserNameIdentityToken": {"username": USER, "password_file": "password"},
    "X509IdentityToken": {"user_certificate": "user/certificate.der", "user_key": "user/private_key.pem"},
}


@pytest.mark.parametrize("login", LOG_INS)
@pytest.mark.parametrize(("security", "mode"), [("sign", "Sign"), ("encrypt", "SignAndEncrypt")])
@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"])
async def test_every_policy_mode_and_log_in(peer, settings, policy, security, mode, login):
    peer.set({"Int32": 0})
    async with connected(settings(security=security, policy=policy, **LOG_INS[login])) as driver:
        assert list((await driver.read(STEADY)).values) == [21.5, 21.5]
        assert await driver.write([(at("Int32"), 7)]) == {}
        assert peer.sessions() == [{"mode": mode, "policy": policy, "login": login}]
    assert peer.get(["Int32"]) == {"Int32": 7}
    assert peer.sessions() == []


async def test_a_wrong_password_is_reported_and_not_shown(settings, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "wrong horse")
    with pytest.raises(LinkError, match="refused the log-in") as refusal:
        await OpcUaDriver(settings(username=USER, password_env="PLC_PASSWORD")).connect()
    assert "horse" not in str(refusal.value)


async def test_an_unknown_server_is_refused_until_its_fingerprint_is_confirmed(peer, settings, folder, tmp_path):
    shutil.copytree(folder / "pki", tmp_path / "pki", ignore=shutil.ignore_patterns("trusted"))
    pki = tmp_path / "pki"
    true = certificates.fingerprint(certificates.read_certificate(folder / "peer/server/own/certs/certificate.pem"))

    async def trust(*arguments, typed=None):
        return (await asyncio.to_thread(plantwatch, "trust", peer.url, "--pki", pki, *arguments, typed=typed)).exit_code

    assert [await trust(typed="n\n"), await trust(typed=""), await trust("--fingerprint", true[:-2])] == [2, 2, 2]
    # A password is not given to an unknown server even where the channel is plain.
    for keys in ({}, {"security": "none", **LOG_INS["UserNameIdentityToken"]}):
        with pytest.raises(LinkError, match=f"{true}.*plantwatch trust {peer.url}"):
            await OpcUaDriver(settings(pki=pki, **keys)).connect()
    assert peer.sessions() == []
    assert await trust("--fingerprint", bytes.fromhex(true).hex(":").upper()) == 0
    async with connected(settings(pki=pki)) as driver:
        assert not (await driver.read(STEADY)).problems


async def test_a_server_that_does_not_trust_the_agent_is_told_apart(settings, folder, tmp_path):
    shutil.copytree(folder / "pki/trusted", tmp_path / "trusted")
    certificates.save_identity(certificates.make_identity(["stranger"], 1), tmp_path)
    with pytest.raises(LinkError, match="trust it on the server"):
        await OpcUaDriver(settings(pki=tmp_path)).connect()


async def test_the_security_token_is_renewed(settings, monkeypatch):
    open_channel, renewals = CheckedClient.open_secure_channel, []

    async def short_lived(client, renew=False):
        await open_channel(client, renew)
        client.secure_channel_timeout = 400
        renewals.append(renew)

    monkeypatch.setattr(CheckedClient, "open_secure_channel", short_lived)
    async with connected(settings()) as driver, asyncio.timeout(30):
        while sum(renewals) < 3:
            assert list((await driver.read(STEADY)).values) == [21.5, 21.5]


@pytest.mark.parametrize("fault", ["drop", "reset"])
async def test_a_broken_link_fails_over_to_the_standby(peer, settings, fault):
    async with FaultProxy(peer.port) as proxy:
        pair = settings(url=f"opc.tcp://127.0.0.1:{proxy.port}", standby=[peer.url])
        proxy.set(fault)
        async with connected(pair) as driver:
            assert list((await driver.read(STEADY)).values) == [21.5, 21.5]
            assert (proxy.connections > 0, len(peer.sessions())) == (True, 1)


async def test_every_numeric_type_within_the_servers_limits(settings):
    addresses = tuple(map(at, NUMBERS))
    async with connected(settings(security="none")) as driver:
        assert await driver.write([(address, 100 + n) for n, address in enumerate(addresses)]) == {}
        assert list((await driver.read(addresses)).values) == list(range(100, 110))


async def test_an_element_is_written_without_its_neighbours(peer, settings):
    async with connected(settings(security="none")) as driver:
        assert list((await driver.read((at("Words", 0), at("Words", 2)))).values) == [10, 30]
        assert await driver.write([(at("Words", 1), 5), (at("Bits", 2), 1)]) == {}
        peer.set({"Words": [11, 5, 31]})
        assert await driver.write([(at("Words", 1), 6)]) == {}
        refused = await driver.write([(at("Words", 3), 1), (at("Words"), 1), (at("Int16", 0), 1)])
    assert peer.get(["Words", "Bits"]) == {"Words": [11, 6, 31], "Bits": [True, False, True]}
    assert ["3 elements" in refused[0], "add `index`" in refused[1], "does not apply" in refused[2]] == [True] * 3


async def test_writability_is_checked_without_writing(peer, settings):
    before = peer.get(TAGS)
    async with connected(settings(security="none")) as driver:
        reasons = await driver.why_not_writable([at("Double"), at("Steady"), at("Absent"), at("Bits", 1)])
    assert reasons == {1: "the node is read-only", 2: "BadNodeIdUnknown (0x80340000)"}
    assert peer.get(TAGS) == before


async def test_browsing_gives_addresses_that_read(settings):
    found = {entry.name: entry for entry in await browse(settings(), "Plant", 100)}
    assert set(found) == set(TAGS) - {"Words", "Bits"} | {f"{n}_{i}" for n in ("Words", "Bits") for i in range(3)}
    assert (found["Steady"].unit, found["Steady"].note) == ("degC", "Double = 21.5, read-only")
    async with connected(settings()) as driver:
        assert not (await driver.read(tuple(OpcUaAddress(**entry.address) for entry in found.values()))).problems
    assert {"Plant.Steady", "Decoy.Steady"} <= {entry.name for entry in await browse(settings(), None, 100)}
    assert len(await browse(settings(), None, 2)) == 2
    for start in ("Plant/Absent", "nsu=urn:plant;s=Absent"):
        with pytest.raises(ValueError, match=r"no (such )?node"):
            await browse(settings(), start, 1)


@pytest.fixture(scope="module")
def model(peer, folder, exchanger_model):
    save_model(folder / "model.json", exchanger_model)
    return "model.json"


@pytest.mark.parametrize("security", ["none", "encrypt"])
async def test_the_agent_flags_the_biased_tag_across_a_restart_that_shuffles_namespaces(peer, folder, model, security):
    biased, onset, restart, end = PLANT.outputs[0], 15, 40, 55
    flags = {name: {"endpoint": "dcs", "node": f"nsu=urn:plant;s={name}.Fault"} for name in INSTRUMENTS}
    tags = {name: {"endpoint": "dcs", "node": f"nsu=urn:plant;s={name}"} for name in INSTRUMENTS}
    tags[INSTRUMENTS[-1]] = {"endpoint": "dcs", "path": f"Plant/{INSTRUMENTS[-1]}"}
    document = {
        "version": 1,
        "state_dir": f"state-{security}",
        "endpoints": {"dcs": {"url": peer.url, "security": security, "timeout": "20s"}},
        "tags": tags,
        "sections": {"plant": {"period": f"{PLANT.period_s:g}s", "model": model, "write": {"flags": flags}}},
    }
    (folder / "plantwatch.yaml").write_text(yaml.safe_dump(document))
    peer.set(dict.fromkeys(FLAGS, False))
    clock = SteppedClock()
    agent, running, raised = Agent(load_config(folder / "plantwatch.yaml"), clock), None, []
    samples = PLANT.simulate([parse_fault(f"{biased}:step:5@{onset * PLANT.period_s:g}s")], 1, False)
    try:
        for count, sample in enumerate(islice(samples, end)):
            if count == restart:
                peer.stop()
                peer.start()
                assert not any(peer.get(FLAGS).values())
            peer.set(dict(zip(INSTRUMENTS, sample.tolist(), strict=True)))
            running = running or asyncio.create_task(agent.run())
            await clock.advance_to(count * PLANT.period_s)
            await agent.settled()
            raised.append("|".join(name for name, up in peer.get(FLAGS).items() if up))
    finally:
        running.cancel()
        await asyncio.wait([running])
        agent.close()
    assert set(raised[:onset]) == {""}
    assert set(raised[restart - 5 :]) == {f"{biased}.Fault"}
    assert set(raised) == {"", f"{biased}.Fault"}
    assert not any(peer.get(f"decoy:{name}" for name in FLAGS).values())
