"""`plantwatch simulate`."""

from pathlib import Path

import click
import yaml

from agent.cli.options import record_options
from agent.cli.positive import Positive
from agent.cli.process import configure_logging, run_until_signalled
from agent.durations import parse_duration
from agent.errors import InputError, as_input_error
from agent.records import RecordOptions
from agent.runtime.clock import Clock
from agent.simulation.plc import DEFAULT_PORTS, SimulatedPlc
from agent.simulation.source import Source, plant_source, record_source, write_record
from plants.catalogue import PLANTS
from plants.faults import FAULT_SYNTAX, parse_fault

MOST_ROWS = 10_000_000


@click.command()
@click.argument("name", metavar="PLANT|RECORD")
@click.option(
    "--protocol", type=click.Choice(list(DEFAULT_PORTS)), default="opcua", show_default=True, help="Of its server."
)
@click.option("--port", type=click.IntRange(0, 65535), help="On 127.0.0.1; 0 for any.  [default: 4840, Modbus 5020]")
@click.option("--speed", type=Positive(), default=1.0, help="Plant seconds per second.  [default: 1]")
@click.option(
    "--duration",
    "duration_s",
    type=parse_duration,
    metavar="TIME",
    help="Plant time to cover, such as 90s, 10m, 2h or 2d.",
)
@click.option("--fault", "fault_texts", metavar="FAULT", multiple=True, help=f"{FAULT_SYNTAX}. May be repeated.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="For a plant's noise.")
@click.option("--moves", is_flag=True, help="Change a plant's set points now and then.")
@click.option("--section", help="Prefix of the writable section tags.  [default: the plant's or record's name]")
@click.option("--out", type=click.Path(path_type=Path), help="Write a CSV record instead of serving.")
@record_options
def command(
    name: str,
    protocol: str,
    port: int | None,
    speed: float,
    duration_s: float | None,
    fault_texts: tuple[str, ...],
    seed: int,
    moves: bool,
    section: str | None,
    out: Path | None,
    reading: RecordOptions,
) -> None:
    """Serve a simulated plant or play a record on loopback, or write a record.

    It prints the config entries that reach it. Beside the readings it serves `TAG.Fault` and `.Health`, and
    `SECTION.Fault`, `.State`, `.Suspect`, `.Size`, `.Message`, `.AlarmWord` and `.Heartbeat`, all writable. `run` keeps
    real time, so it misses samples at a --speed above 1.

    A fault's KIND is `step`, `spike`, `ramp` (SIZE per hour), `noise` (its standard deviation), `lag` (in
    seconds), `frozen` or `broken`. TAG may also be a plant's fault parameter. A plant's loops act on the faulty
    reading. The drum's valve FV202 takes `stuck`, and `step`, `ramp`, `stop`, `passing` or `stiction` in percent of
    travel.
    """
    with as_input_error():
        faults = [parse_fault(text) for text in fault_texts]
    if name in PLANTS:
        if reading != RecordOptions():
            raise InputError("--period and the other options for reading are for records. Leave them out for a plant.")
        source = plant_source(PLANTS[name](), faults, seed, moves)
    elif not Path(name).exists():
        raise InputError(f"'{name}' is neither a file nor a plant. The plants are: {', '.join(PLANTS)}.")
    elif out and out.exists() and out.samefile(name):
        raise InputError(f"--out would overwrite {name}, which is being played. Choose another name.")
    else:
        source = record_source(Path(name), reading, faults)
    if duration_s is not None:
        if not 0 < duration_s / source.period_s <= MOST_ROWS:
            raise InputError(f"--duration must be above zero, and cover at most {MOST_ROWS:,} samples.")
        source = source.lasting(duration_s)

    if out is None:
        port = DEFAULT_PORTS[protocol] if port is None else port
        configure_logging()
        plc = SimulatedPlc(
            protocol, port, section or source.name, source.tags, source.units, source.faults, source.loops, source.modes
        )
        run_until_signalled(_serve(plc, source, speed))
    elif source.count is None:
        raise InputError("--out needs the length of the record. Add --duration, such as --duration 2d.")
    else:
        write_record(source, out)
        click.echo(f"Wrote {source.count:,} samples of {len(source.tags)} tags to {out}")


async def _serve(plc: SimulatedPlc, source: Source, speed: float) -> None:
    async with plc.serving():
        click.echo(yaml.safe_dump(plc.config(source.ranges), sort_keys=False, default_flow_style=None, width=200))
        interval_s = source.period_s / speed
        url = plc.server.endpoint()["url"]
        click.echo(f"Serving {url}, a new sample every {interval_s:g} s. Ctrl-C stops it.", err=True)
        await plc.play(source.samples, interval_s, Clock())
