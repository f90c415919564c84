"""The folder that `init` and `fit` write: a commented config and its model file."""

from collections.abc import Mapping
from pathlib import Path

from agent.commission.index import endpoint_lines
from agent.commission.yaml_text import scalar
from agent.config.loops import loop_keys
from agent.config.schema import DEFAULT_OFF_DELAY, DEFAULT_ON_DELAY
from agent.config.sections import model_name
from agent.diagnosis.interface import Roles
from agent.durations import format_duration
from agent.errors import InputError
from agent.files import atomic_writer
from agent.methods.table import DEFAULT_METHOD
from plants.interface import Plant, fault_units, tags_of

CONFIG_NAME = "plantwatch.yaml"

_WRITES = {
    "fault": "true while an alarm stands",
    "state": "0 starting, 1 ok, 2 fault, 3 no-data, 4 suspended",
    "suspect": "the first suspect's code; `plantwatch check` lists them",
    "size": "its error, in its own unit",
    "message": "a sentence for the operator",
    "alarm_word": "bit 0 alarm, 1 unacknowledged, 2 shelved, 3 suppressed, 4 not watching",
    "heartbeat": "changes every cycle",
}
_CONNECTION = [
    'metrics: {listen: "127.0.0.1:19107"}',
    "endpoints:",
    '  dcs: {url: "opc.tcp://127.0.0.1:4840", security: none}',
]


def example_config(plant: Plant) -> str:
    """The commented config that `init` writes."""
    tags = (*plant.outputs, *plant.inputs)
    lines = [
        f"# Start `plantwatch simulate {plant.name}`, then `plantwatch run {CONFIG_NAME}`.",
        "version: 1",
        *_CONNECTION,
        "tags:  # a reading outside its range is never used",
    ]
    for tag in tags_of(plant):
        keys = _address(tag) + f", unit: {scalar(plant.units[tag])}" * (tag in tags or bool(plant.units[tag]))
        keys += ", range: [{:g}, {:g}]".format(*plant.ranges[tag]) if tag in plant.ranges else ""
        lines += [f"  # {plant.descriptions[tag]}", f"  {scalar(tag)}: {{{keys}}}"]
    if loops := plant.declared_loops:
        lines += ["loops:", *(f"  {scalar(each.name)}: {scalar(loop_keys(each))}" for each in loops)]
    lines += [
        "sections:",
        *_section(plant.name, plant.period_s, None if plant.method == DEFAULT_METHOD else plant.method),
        *[f"    loops: {scalar([each.name for each in loops])}"] * bool(loops),
    ]
    lines += [f"    {line}" for line in _writes(plant.name, tags, tuple(fault_units(plant)))]
    return "\n".join(lines) + "\n"


def fitted_config(
    sections: Mapping[str, Roles], period_s: float, method: str, index: Mapping[str, Mapping[str, object]] = {}
) -> str:
    """The commented config that `fit` writes. `index` has the keys of each tag that the plant's list has."""
    live = [
        *_CONNECTION,
        '  skid: {url: "modbus+tcp://127.0.0.1:502", unit: 1}',
        "tags:",
        *(
            f"  {scalar(tag)}: {{{_address(tag)}}}"
            for tag in dict.fromkeys(tag for roles in sections.values() for tag in roles.tags)
        ),
    ]
    lines = ["# Ready for `plantwatch check` and `plantwatch replay`.", "version: 1", "sections:"]
    for section, roles in sections.items():
        lines += [
            *_section(section, period_s, method),
            "    # To write results back, uncomment the ones you want and give them addresses on your plant.",
            *(f"    # {line}" for line in _writes(section, roles.tags)),
        ]
    if index:
        lines += [
            *endpoint_lines(index.values()),
            "tags:",
            *(f"  {scalar(tag)}: {scalar(keys)}" for tag, keys in index.items()),
        ]
        return "\n".join(lines) + "\n"
    lines += [
        "",
        "# To go live, uncomment the block below, put in your plant's addresses, and try `plantwatch run --dry-run`.",
        "# A Modbus address is {endpoint: skid, table: holding, address: 100, type: float32, order: ABCD}.",
        "# Each tag also takes `unit: degC` and `range: [0, 50]`.",
        "",
        *(f"# {line}" for line in live),
    ]
    return "\n".join(lines) + "\n"


def refuse_changes(files: Mapping[Path, str]) -> None:
    """Refuses to go on if a file is there already with other text."""
    for path, text in files.items():
        if path.is_file() and path.read_bytes() != text.encode():
            raise InputError(f"{path} exists and would change. Choose another --out, or replace it with --force.")


def write_files(files: Mapping[Path, str], force: bool) -> None:
    """Without `force`, writes nothing if any file exists with other text."""
    if not force:
        refuse_changes(files)
    for path, text in files.items():
        with atomic_writer(path) as file:
            file.write(text)


def _section(name: str, period_s: float, method: str | None) -> list[str]:
    return [
        f"  {scalar(name)}:",
        f"    period: {format_duration(period_s)}",
        f"    model: {scalar(model_name(name))}",
        *([f"    method: {method}"] if method else []),
        f"    on_delay: {format_duration(DEFAULT_ON_DELAY * period_s)}  # how long a fault must last before it shows",
        f"    off_delay: {format_duration(DEFAULT_OFF_DELAY * period_s)}  # how long it must be gone before it clears",
    ]


def _writes(section: str, tags: tuple[str, ...], faults: tuple[str, ...] = ()) -> list[str]:
    names = {key: f"{section}.{key.title().replace('_', '')}" for key in _WRITES}
    return [
        "write:  # the only addresses that the agent will ever write",
        *(f"  {key}: {{{_address(names[key])}}}  # {meaning}" for key, meaning in _WRITES.items()),
        "  flags:  # true while that instrument is blamed",
        *(f"    {scalar(tag)}: {{{_address(f'{tag}.Fault')}}}" for tag in tags + faults),
        "  health:  # NE 107: 0 normal, 1 failure, 2 check function, 3 off spec, 4 maintenance required",
        *(f"    {scalar(tag)}: {{{_address(f'{tag}.Health')}}}" for tag in tags),
    ]


def _address(name: str) -> str:
    return f"endpoint: dcs, node: {scalar(f'nsu=urn:plant;s={name}')}"
