import csv
import io

import pytest
from click.testing import CliRunner

from agent.cli.main import cli
from agent.config.model_file import save_model
from agent.diagnosis.interface import Certainty, Diagnosis, Kind, Roles
from agent.diagnosis.model import SectionModel
from agent.monitor.events import Alarm, AlarmState, Changes, Event
from agent.runtime.store.journal import Journal
from drivers.modbus.codec import encode
from drivers.modbus.settings import ModbusAddress

CONFIG = """\
version: 1
endpoints:
  plc: {url: "modbus+tcp://127.0.0.1:502"}
sections:
  first:
    model: m.json
    write:
      message: {endpoint: plc, table: holding, address: 0, type: string, length: 10}
      health:
        "=A": {endpoint: plc, table: holding, address: 10, type: int16}
  second:
    model: m.json
    shelve_for: 1h
    commands:
      shelve: {endpoint: plc, table: holding, address: 11, bit: 0}
"""


@pytest.fixture
def run(tmp_path):
    save_model(tmp_path / "m.json", SectionModel(Roles(("=A", "B")), 10.0, {"B": "°C"}))

    def run(command, *options, config=CONFIG):
        (tmp_path / "c.yaml").write_text(config)
        return CliRunner().invoke(cli, [command, str(tmp_path / "c.yaml"), *options])

    return run


def test_tags_are_listed_with_their_codes(run):
    rows = {(row["section"], row["key"], row["code"]): row for row in csv.DictReader(io.StringIO(run("tags").output))}
    assert [rows["first", "suspect", code]["meaning"] for code in ("-1", "1", "2")] == ["unexplained", "'=A", "B"]
    assert rows["first", "corrected.B", ""]["unit"] == "°C"
    assert rows["second", "shelve", ""]["address"] == "holding 11 bit 0"


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("length: 10", "length: 11", "overlaps the write"),
        ("address: 10,", "address: 11,", "overlaps the command"),
        ("type: string, length: 10", "type: int16", "is text"),
        ("type: int16", "type: string, length: 1", "is a number"),
        (", length: 10", "", "go together"),
        ("bit: 0", "type: string, length: 1", "only numbers"),
        ('"=A"', "C", "no such tag"),
        ("1h", "8d", "1m to 7d"),
    ],
)
def test_refusals(run, old, new, problem):
    result = run("tags", config=CONFIG.replace(old, new))
    assert result.exit_code == 2
    assert problem in result.output


def test_the_journal_is_listed_and_exported(run, tmp_path):
    assert run("alarms").exit_code == 2
    journal = Journal(tmp_path / "state", float)
    diagnosis = Diagnosis(("=A",), (1.0,), Certainty.DEFINITE, Kind.BIAS, 3, -2.0)
    alarm = Alarm("first", "=A", AlarmState.UNACKNOWLEDGED, True, False, diagnosis, 60, 90, wording="=A reads low")
    journal.store(Changes([Event(90, "first", "raise", alarm=alarm)]), {})
    journal.close()
    assert f"=A reads low  [{alarm.id}]" in run("alarms").output
    assert "no alarms" in run("alarms", "--after", "1").output
    assert "no alarms" in run("alarms", "--section", "second").output
    (row,) = csv.DictReader(io.StringIO(run("alarms", "--csv").output))
    assert (row["message"], row["size"], row["onset"]) == ("'=A reads low", "-2.0", "1970-01-01T00:01:00.000Z")


@pytest.mark.parametrize(("order", "registers"), [("ABCD", [0x4142, 0x4300]), ("BADC", [0x4241, 0x0043])])
def test_text_in_registers_is_cut_between_characters(order, registers):
    assert encode(ModbusAddress(table="holding", address=0, type="string", length=2, order=order), "ABC°") == registers
