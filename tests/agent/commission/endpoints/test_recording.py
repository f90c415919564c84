"""`record` against a real Modbus server, and the file that it grows."""

import asyncio
import sys

import numpy as np
import pytest
import yaml

from agent.commission.endpoints.recording import Recorder
from agent.commission.endpoints.recording_file import open_record
from agent.config.loader import load_wiring
from agent.errors import InputError
from agent.records import RecordOptions
from agent.records.reader import read_record
from agent.runtime.clock import Clock
from agent.simulation.plc import SimulatedPlc

START = np.datetime64("2025-01-01T00:00:00", "ms")
LATER = 2e9


def grow(path, names, rows, first=0, period_s=10, now=LATER):
    with open_record(path, names, period_s, now) as file:
        for index, row in enumerate(rows, first):
            file.keep(START + np.timedelta64(index * period_s, "s"), np.array(row, float))


def test_a_continued_file_reads_back_with_its_names_and_bad_values(tmp_path):
    path, names = tmp_path / "log.csv", ("=1+1", "-dP", "0101", 'a, "b"; °C')
    rows = [[1.5, 2, 3, 4], [np.nan, 2, 1e-9, 4], [np.nan] * 4, [123456.789125, 2, 3, 5]]
    grow(path, names, rows[:2])
    grow(path, names, rows[2:], first=2)
    assert path.read_text().startswith('"time","\'=1+1","\'-dP",')
    record = read_record(path, RecordOptions())
    assert (record.names, record.period_s, record.times[0]) == (names, 10, START)
    np.testing.assert_array_equal(record.values, rows)


@pytest.mark.parametrize(
    ("change", "tail", "words"),
    [
        ({"names": ["B", "A"]}, "", "not a recording of these tags"),
        ({"period_s": 5}, "", "not 5s apart"),
        ({"now": 0}, "", "later than this computer's clock"),
        ({}, "2025-01-01T01:00:00Z,1", "cut short"),
        ({}, "total,1,2\n", "do not start with a time"),
    ],
)
def test_a_file_that_cannot_be_continued_is_left_alone(tmp_path, change, tail, words):
    path = tmp_path / "log.csv"
    grow(path, ["A", "B"], [[1, 2]] * 200)
    path.write_text(before := path.read_text() + tail)
    with pytest.raises(InputError, match=words):
        grow(path, **{"names": ["A", "B"], "rows": [[3, 4]], **change})
    assert path.read_text() == before


def test_two_recorders_cannot_share_a_file(tmp_path):
    with open_record(tmp_path / "log.csv", ["A"], 10, LATER), pytest.raises(InputError, match="is writing it"):
        grow(tmp_path / "log.csv", ["A"], [[1]])


def wired(plc, folder):
    """The config also lists writes, and names a model that does not exist yet."""
    config = plc.config({"C": (0, 1)})
    config["sections"]["unit"]["model"] = "absent.json"
    (folder / "c.yaml").write_text(yaml.safe_dump(config))
    return folder / "c.yaml"


async def test_a_lost_link_gives_bad_samples_and_recording_goes_on(tmp_path):
    samples = asyncio.Queue()

    async def until(expected):
        while not np.array_equal(await samples.get(), expected, equal_nan=True):
            pass

    plc = SimulatedPlc("modbus", 0, "unit", "ABC", {})
    async with asyncio.timeout(60):
        async with plc.serving():
            await plc.publish(np.array([1.5, np.nan, 7]))
            port = int(plc.server.endpoint()["url"].rpartition(":")[2])
            recorder = Recorder(*load_wiring(wired(plc, tmp_path)), 0.1, Clock())
            task = asyncio.create_task(recorder.run(lambda _, values: samples.put_nowait(values)))
            await until([1.5, np.nan, np.nan])
        await until([np.nan] * 3)
        plc = SimulatedPlc("modbus", port, "unit", "ABC", {})
        async with plc.serving():
            await plc.publish(np.array([2.5, 3, 0.5]))
            await until([2.5, 3, 0.5])
            task.cancel()
            await asyncio.wait([task])


@pytest.mark.parametrize("flags", [(), ("--duration", "2s")], ids=["SIGTERM", "duration"])
async def test_the_command_shows_rows_at_once_and_ends_cleanly(tmp_path, flags):
    plc, out = SimulatedPlc("modbus", 0, "unit", "ABC", {}), tmp_path / "log.csv"
    async with asyncio.timeout(60), plc.serving():
        await plc.publish(np.array([1.5, 2, 0.5]))
        command = ("-m", "agent.cli.main", "record", wired(plc, tmp_path), "--out", out, "--period", "200ms", *flags)
        process = await asyncio.create_subprocess_exec(sys.executable, *command)
        if not flags:
            while process.returncode is None and (not out.exists() or out.read_text().count("Z,1.5,2,0.5\n") < 3):
                await asyncio.wait([asyncio.ensure_future(process.wait())], timeout=0.05)
            process.terminate()
        assert await process.wait() == 0
    record = read_record(out, RecordOptions())
    assert np.nanmax(record.columns("ABC"), axis=0).tolist() == [1.5, 2, 0.5]
    assert not flags or len(record.times) <= 10
