"""Writes the manual's pages on commands, config keys and metrics, and the JSON Schema, from the code.

python -m docs.tools.reference
"""

import inspect
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
import yaml
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from agent.cli.main import COMMANDS, cli
from agent.cli.options import record_options
from agent.config import keys
from agent.config.json_schema import config_schema
from agent.config.notify_keys import DestinationKeys
from agent.config.page_keys import MetricsKeys, PageUserKeys, TlsKeys
from agent.config.server_keys import ServerKeys, UserKeys
from agent.runtime.outputs.metric_families import FAMILIES, kind_of
from drivers.interface import Settings
from drivers.modbus.settings import Cells, ModbusAddress, ModbusSettings, QualityCells, Workarounds
from drivers.opcua.settings import OpcUaAddress, OpcUaSettings

DOCS = Path(__file__).parents[1]
NOTICE = "<!-- Generated from the code by `python -m docs.tools.reference`. Do not edit. -->"

# Each level of a config: its heading, its keys, and the level whose keys it shares and need not repeat.
LEVELS: list[tuple[str, type[BaseModel], type[BaseModel]]] = [
    ("Top level", keys.ConfigKeys, BaseModel),
    ("templates", keys.TemplateKeys, BaseModel),
    ("units", keys.UnitKeys, BaseModel),
    ("metrics", MetricsKeys, BaseModel),
    ("metrics.users", PageUserKeys, BaseModel),
    ("metrics.tls", TlsKeys, BaseModel),
    ("history", keys.HistoryKeys, BaseModel),
    ("server", ServerKeys, BaseModel),
    ("server.users", UserKeys, BaseModel),
    ("Every endpoint", Settings, BaseModel),
    ("OPC UA endpoint", OpcUaSettings, Settings),
    ("Modbus endpoint", ModbusSettings, Settings),
    ("Modbus workarounds", Workarounds, BaseModel),
    ("Every tag", keys.TagKeys, BaseModel),
    ("OPC UA address", OpcUaAddress, BaseModel),
    ("Modbus address", ModbusAddress, BaseModel),
    ("Modbus quality", QualityCells, Cells),
    ("loops", keys.LoopKeys, BaseModel),
    ("Section", keys.SectionKeys, BaseModel),
    ("suspend_when", keys.ConditionKeys, BaseModel),
    ("write", keys.WriteKeys, BaseModel),
    ("commands", keys.CommandKeys, BaseModel),
    ("notify", DestinationKeys, BaseModel),
]


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (heads, *rows)]
    return "\n".join([f"| {lines[0]} |", "|---" * len(heads) + "|", *(f"| {line} |" for line in lines[1:])])


def code(names: Iterable[object]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def prose(text: str) -> str:
    """Help text as Markdown: options become code, and `<stem>` is not taken for HTML."""
    marked = re.sub(r"(`[^`]*`)|(--[a-z-]+)", lambda found: found[1] or f"`{found[2]}`", text)
    return marked.replace("<", "&lt;")


def option_row(option: click.Option, context: click.Context) -> tuple[str, str]:
    usage, meaning = option.get_help_record(context) or ("", "")
    meaning = " ".join(meaning.split())
    if isinstance(option.type, click.Choice):
        usage, meaning = f"{option.opts[0]} CHOICE", f"{meaning} One of {code(option.type.choices)}."
    return f"`{usage}`", prose(meaning)


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield "Exit status: 0 done, even if faults were found; 1 failed while running; 2 bad usage, config or file."
    yield table(("command", "what it does"), ((f"[`{name}`](#{name})", text) for name, text in COMMANDS.items()))
    reading = click.command("reading")(record_options(lambda reading: None)).params
    reading_names = {option.name for option in reading}
    for name in COMMANDS:
        command = cli.get_command(click.Context(cli), name)
        context = click.Context(command, info_name=name)
        options = [each for each in command.params if isinstance(each, click.Option)]
        reads_records = reading_names <= {each.name for each in options}
        own = [each for each in options if not (reads_records and each.name in reading_names)]
        yield f"## {name}"
        yield f"```text\nplantwatch {name} {' '.join(command.collect_usage_pieces(context))}\n```"
        yield prose(f"{inspect.cleandoc(command.help)} {command.epilog or ''}".strip())
        if own:
            yield table(("option", "meaning"), (option_row(each, context) for each in own))
        if reads_records:
            yield "It also takes the [options for reading a record](#options-for-reading-a-record)."
    yield "## Options for reading a record"
    yield table(("option", "meaning"), (option_row(each, context) for each in reading))


def choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices(part)]


def key_row(name: str, field: FieldInfo) -> tuple[str, str]:
    parts = [" ".join((field.description or "").split())]
    if allowed := choices(field.annotation):
        parts.append(f"{'One of' if len(allowed) > 1 else 'Must be'} {code(allowed)}.")
    if field.is_required():
        parts.insert(0, "**Required.**")
    elif isinstance(field.default, str | float | int | Path) and field.default != "" and "Default" not in parts[0]:
        default = f"{field.default:g}" if isinstance(field.default, float) else str(field.default)
        parts.append(f"Default `{default.lower() if isinstance(field.default, bool) else default}`.")
    return f"`{name}`", " ".join(parts)


def config_page() -> Iterator[str]:
    yield "# Config keys"
    yield "[Connect](../how-to/connect.md#write-the-config) has an example, and the rules of the format."
    for heading, level, shared in LEVELS:
        fields = [(name, field) for name, field in level.model_fields.items() if name not in shared.model_fields]
        yield f"## {heading}"
        yield table(("key", "meaning"), (key_row(*each) for each in fields))


def metrics_page() -> Iterator[str]:
    yield "# Metrics and alerts"
    yield "## Metrics"
    yield "Each name starts with `plantwatch_`. Unknown values are left out. The usual `process_*` are served too."
    rows = [
        (f"`{name}`", kind_of(name), code(labels), text)
        for labels, texts in FAMILIES.items()
        for name, text in texts.items()
    ]
    yield table(("metric", "type", "labels", "meaning"), rows)
    yield "## Alerts"
    yield "These are in `deploy/prometheus/rules.yml`. Shelving an alarm silences its alert; acknowledging does not."
    rules = yaml.safe_load((DOCS.parent / "deploy/prometheus/rules.yml").read_text())["groups"][0]["rules"]
    yield table(("alert", "severity", "after", "message"), map(alert_row, rules))


def alert_row(rule: dict[str, Any]) -> tuple[str, ...]:
    message = re.sub(r"\{\{ \$labels\.(\w+) \}\}", lambda label: label[1].upper(), rule["annotations"]["summary"])
    return f"`{rule['alert']}`", rule["labels"]["severity"], rule.get("for", "at once"), message


def generated() -> dict[Path, str]:
    """The text that each file should hold."""
    pages = {"commands": commands_page(), "config": config_page(), "metrics": metrics_page()}
    files = {DOCS / f"reference/{name}.md": "\n\n".join([*blocks, NOTICE]) + "\n" for name, blocks in pages.items()}
    return files | {DOCS / "plantwatch.schema.json": json.dumps(config_schema(), indent=2) + "\n"}


if __name__ == "__main__":
    for path, text in generated().items():
        path.write_text(text, encoding="utf-8")
