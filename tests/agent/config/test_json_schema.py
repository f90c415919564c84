"""The published schema, judged by the jsonschema library."""

import json
import re
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner
from jsonschema import Draft202012Validator

from agent.cli.main import cli
from agent.commission.site import example_config, fitted_config
from agent.config.json_schema import config_schema
from agent.diagnosis.interface import Roles
from plants.catalogue import PLANTS

DOCS = Path(__file__).parents[3] / "docs"
MANUAL = re.findall(r"```yaml\n(.*?)```", (DOCS / "how-to/connect.md").read_text(), re.S)[0]
VALIDATOR = Draft202012Validator(config_schema())


def test_the_published_copy_is_current():
    printed = json.loads(CliRunner().invoke(cli, ["schema"]).stdout)
    Draft202012Validator.check_schema(printed)
    cure = "run `python -m docs.tools.reference`"
    assert json.loads((DOCS / "plantwatch.schema.json").read_text()) == printed, cure


def test_no_level_is_left_open_to_any_key():
    assert '"additionalProperties": true' not in json.dumps(config_schema()), "nest the new level in config_schema"


@pytest.mark.parametrize(
    "text",
    [
        MANUAL,
        MANUAL.replace("table: holding, address: 100", "reference: 40101, scale: 1e-3"),
        MANUAL.replace("unit: 1}", "timeout: 500ms, workarounds: {pause_after_connect: 1s}}"),
        MANUAL + "    suspend_when: [{tag: 0101, equals: 0}]\n",
        fitted_config({"a": Roles(("A",), ("U",), ()), "b": Roles(("B",), (), ())}, 0.5, "kalman"),
        *(example_config(plant()) for plant in PLANTS.values()),
    ],
    ids=lambda _: "config",
)
def test_good_configs_pass(text):
    VALIDATOR.validate(yaml.safe_load(text))


@pytest.mark.parametrize("key", ["metrics", "listen", "security", "node", "range", "order", "on_delay", "heartbeat"])
def test_a_misspelt_key_fails(key):
    assert not VALIDATOR.is_valid(yaml.safe_load(MANUAL.replace(f"{key}:", f"{key}x:")))


@pytest.mark.parametrize(("good", "bad"), [("10s", "10"), ("CDAB", "CDBA"), ("address: 100, ", ""), ("opc.tcp", "opc")])
def test_a_bad_value_fails(good, bad):
    assert not VALIDATOR.is_valid(yaml.safe_load(MANUAL.replace(good, bad)))
