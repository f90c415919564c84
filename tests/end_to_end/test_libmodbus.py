"""A simulated exchanger behind a libmodbus server: read, diagnose and write back, over TCP and serial RTU."""

import asyncio
import itertools
import struct

import pytest
import yaml

from agent.config.loader import load_config
from agent.config.model_file import save_model
from agent.runtime.agent import Agent
from agent.simulation.clock import SteppedClock
from plants.catalogue import PLANTS
from plants.faults import parse_fault
from tests.peers.libmodbus.peer import MISSING, LibmodbusPeer, available

BIASED, START, END, ALLOWED_DELAY = "TX174", 30, 70, 25
FLAGS, HEARTBEAT = 0, 1
PLC_OWN_BIT = 1 << 15


@pytest.fixture(scope="module")
def plant_and_model(exchanger_model):
    plant = PLANTS["exchanger"]()
    return plant, exchanger_model


def configure(folder, endpoint, tags, model):
    def at(reference, **keys):
        return {"endpoint": "skid", "reference": reference, **keys}

    write = {
        "fault": at("00001"),
        "heartbeat": at(40001 + HEARTBEAT, type="int32", order="CDAB"),
        "flags": {tag: at(40001 + FLAGS, bit=bit) for bit, tag in enumerate(tags)},
    }
    quality = {"reference": 30101, "type": "uint16", "good": [0]}
    document = {
        "version": 1,
        "endpoints": {"skid": {**endpoint, "timeout": "5s"}},
        "tags": {
            tag: at(30001 + 2 * n, type="float32", order="CDAB", quality={**quality}) for n, tag in enumerate(tags)
        },
        "sections": {"exchanger": {"model": "model.json", "write": write}},
    }
    save_model(folder / "model.json", model)
    (folder / "plantwatch.yaml").write_text(yaml.safe_dump(document))
    return load_config(folder / "plantwatch.yaml")


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
async def test_the_biased_thermometer_gets_its_bit_and_no_other_bit_moves(
    require, tmp_path, plant_and_model, transport
):
    require(available(), MISSING)
    plant, model = plant_and_model
    tags = plant.outputs + plant.inputs
    fault = parse_fault(f"{BIASED}:step:5@{START * plant.period_s:g}s..{END * plant.period_s:g}s")
    samples = itertools.islice(plant.simulate([fault], 1, False), END + ALLOWED_DELAY + 5)
    shown, beats = [], set()
    with LibmodbusPeer(tmp_path, transport) as peer:
        peer.set("holding", FLAGS, PLC_OWN_BIT)
        clock = SteppedClock()
        agent = Agent(configure(tmp_path, peer.endpoint, tags, model), clock)
        running = asyncio.create_task(agent.run())
        try:
            for count, readings in enumerate(samples):
                peer.set("input", 0, *struct.unpack(f"<{2 * len(tags)}H", struct.pack(f"<{len(tags)}f", *readings)))
                await clock.advance_to(count * plant.period_s)
                await agent.settled()
                shown.append((peer.get("coil", 0), peer.get("holding", FLAGS)))
                beats.add(peer.get("holding", HEARTBEAT))
        finally:
            running.cancel()
            await asyncio.wait([running])
            agent.close()

    clear, flagged = (0, PLC_OWN_BIT), (1, PLC_OWN_BIT | 1 << tags.index(BIASED))
    assert set(shown) == {clear, flagged}
    assert set(shown[:START]) == set(shown[END + ALLOWED_DELAY :]) == {clear}
    assert set(shown[START + ALLOWED_DELAY : END]) == {flagged}
    assert len(beats) == len(shown)
