"""The drum's cascade, live over OPC UA, with its modes as Strings."""

import asyncio

import yaml

from agent.commission.endpoints.probe import probe
from agent.config.loader import load_config
from agent.diagnosis.interface import State
from agent.simulation.examples import example_model
from agent.simulation.plc import SimulatedPlc
from agent.simulation.rig import rig_for
from agent.simulation.source import plant_source
from agent.states import state_code
from drivers.opcua.browse import browse
from drivers.opcua.settings import OpcUaSettings
from plants.drum.plant import Drum
from plants.faults import Fault
from tests.peers.reader import rows_of, screens_at

PLANT = Drum()
ONSET = 150  # samples


def served(*faults):
    source = plant_source(PLANT, faults, 3, True)
    return source, SimulatedPlc(
        "opcua", 0, "drum", source.tags, source.units, source.faults, source.loops, source.modes
    )


def test_a_stuck_valve_s_flag_is_read_back():
    source, plc = served(Fault("FV202", "stuck", ONSET * PLANT.period_s))
    model, seen, names = example_model(PLANT), [], [f"{each}.Fault" for each in plc.suspects]

    async def watch():
        async with rig_for(plc, model, PLANT.ranges, [lambda _, after: seen.append(after)]) as rig:
            with rig.serving_web(("127.0.0.1", 0)) as port:
                for count, readings in enumerate(source.lasting(420 * PLANT.period_s).samples):
                    await rig.step(readings)
                    if count == ONSET:
                        before = await rig.read_back(["drum.State", *names])
                return before, await rig.read_back(["drum.State", *names]), await asyncio.to_thread(screens_at, port)

    before, after, page = asyncio.run(watch())
    assert before == {"drum.State": State.OK} | dict.fromkeys(names, 0)
    assert after == before | {"drum.State": State.FAULT, "FV202.Fault": 1}
    values = dict(zip(seen[-1].group.sections[0].columns, seen[-1].values[0], strict=True))
    assert (values["FIC202.MODE"], values["LIC201.MODE"]) == (state_code("CAS"), state_code("AUTO"))
    assert seen[-1].alarms[0][0].message.startswith("FV202 is stuck at")
    assert next((row["title"], row["status"]["text"]) for row in rows_of(page["#"], "due")) == ("FV202", "failed")
    assert "FIC202.PV" in [row["title"] for row in rows_of(page["#tag=FV202"], "witnesses")]


def test_browse_lists_a_string_and_check_takes_it_only_for_a_mode(tmp_path):
    source, plc = served()

    async def ask():
        async with plc.serving():
            await plc.publish(next(source.samples))
            keys = {"version": 1, **plc.config({})}
            keys["loops"] = {"FIC202": keys["loops"]["FIC202"]}
            keys["sections"] = {"drum": {"period": "5s", "loops": ["FIC202"]}}
            (path := tmp_path / "c.yaml").write_text(yaml.safe_dump(keys))
            config = load_config(path)
            rows = await probe(config, [config.tags["FIC202.MODE"], config.tags["LIC201.MODE"]], [])
            return await browse(OpcUaSettings.model_validate(plc.server.endpoint()), None, 1000), rows["dcs"]

    found, rows = asyncio.run(ask())
    assert {each.name: each.note for each in found}["FIC202.MODE"] == 'String = "CAS", read-only'
    assert [(each.mark, each.remark) for each in rows] == [
        ("ok", "CAS"),
        ("BAD", "the node holds a String value, not a number"),
    ]
