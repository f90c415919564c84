"""Sections that share a flag, and sections that are out, over real Modbus sockets."""

from dataclasses import replace

import numpy as np
import pytest

from agent.config.schema import Trouble, Writes
from agent.diagnosis.interface import Roles, State
from agent.runtime.store.journal_file import read_journal
from tests.agent.runtime.service.test_reload import reload
from tests.agent.runtime.test_agent import LimitDesign, served, site  # noqa: F401


@pytest.fixture
async def plant(site):  # noqa: F811
    site.plc = await site.add_plc("a")
    return site


async def test_a_shared_flag_is_up_while_either_section_names_the_tag_and_never_dips(plant):
    """The second section sees `a2` alone, and flags it only after three samples."""
    first, roles = plant.sections["a"], Roles(("a2",))
    model = replace(first.model, roles=roles, designs={"limit": LimitDesign(roles)})
    write = Writes(flags={"a2": (point := first.write.flags["a2"])})
    plant.sections["late"] = replace(first, name="late", model=model, on_delay=3, off_delay=3, write=write)
    await plant.start()
    shown = []
    for reading in (0, *[20] * 5, *[0] * 5):
        await plant.plc.publish(np.array([0, reading], float))
        await plant.tick()
        shown += await served(plant.plc, "a2.Fault")
    assert shown == [0, *[1] * 8, 0, 0]
    assert np.diff([value for address, value in plant.writes if address == point.address]).nonzero()[0].size == 2


@pytest.mark.parametrize("readable", [True, False])
async def test_a_section_that_is_out_says_so_leaves_its_flag_up_and_comes_back(plant, readable):
    whole = plant.sections["a"]
    await plant.plc.publish(np.array([0, 20.0]))
    await plant.start()
    await plant.tick()
    await plant.stop()
    plant.sections["a"] = whole.put_out(Trouble("model", "It is gone."), lambda _: readable)
    await plant.start()
    for _ in range(3):
        await plant.tick()
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.NO_DATA, 1]
    assert (plant.metric("section_out", section="a", reason="model"), len(plant.alarms())) == (1, int(readable))
    plant.sections["a"] = whole
    await reload(plant, sections=dict(plant.sections))
    await plant.tick()
    assert await served(plant.plc, "a.State", "a2.Fault") == [State.FAULT, 1]
    assert [row["event"] for row in read_journal(plant.folder)].count("raise") == 2 - readable
