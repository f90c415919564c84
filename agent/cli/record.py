"""`plantwatch record`."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import structlog

from agent.cli.feedback import progress_bar
from agent.cli.options import config_argument, since_option
from agent.cli.process import configure_logging, run_until_signalled
from agent.commission.endpoints.archive import Past, read_archives
from agent.commission.endpoints.recording import Recorder
from agent.commission.endpoints.recording_file import open_record
from agent.config.loader import load_wiring
from agent.config.schema import Tag
from agent.config.wiring import Endpoint
from agent.durations import parse_duration, parse_period
from agent.errors import InputError
from agent.runtime.clock import Clock


@click.command("record")
@config_argument
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="FILE", help="CSV to make or continue.")
@click.option(
    "--period",
    "period_s",
    default="10s",
    type=parse_period,
    metavar="DURATION",
    show_default=True,
    help="Between rows.",
)
@click.option("--duration", "duration_s", type=parse_duration, metavar="DURATION", help="Stop after this, such as 2d.")
@since_option
def command(config_path: Path, out: Path, period_s: float, duration_s: float | None, since: float | None) -> None:
    """Log CONFIG's tags to a record, until stopped. Needs no model, and writes nothing to the plant.

    CONFIG needs only `endpoints` and `tags`. Times are UTC. A value that is bad, late or out of range is written as
    `Bad`, and a lost link is retried without end. A file with the same tags and period is continued, and any other
    refused. If a whole --duration brings no good value, the exit status is 1.

    With --since, it reads the OPC UA server's history up to now, and stops there unless --duration is given. If a
    server is lost for good meanwhile, what was read is written, and the exit status is 1.
    """
    if duration_s == 0:
        raise InputError("--duration must be above zero. Leave it out to record until stopped.")
    if out.suffix.lower() in (".gz", ".parquet", ".xlsx"):
        raise InputError(f"{out}: `record` writes plain CSV. End the name with .csv.")
    endpoints, tags = load_wiring(config_path)
    configure_logging()
    clock = Clock()
    recorder = Recorder(endpoints, tags, period_s, clock)
    if since is not None and since >= clock.wall():
        raise InputError(
            "--since is later than this computer's clock. Give an earlier time, or a duration such as 30d."
        )
    if since is not None and out.is_file() and out.stat().st_size:
        raise InputError(f"{out}: it exists, and --since begins a record. Choose another --out.")
    past = _archived(endpoints, tags, since, clock.wall(), period_s) if since is not None else None
    with open_record(out, [tag.name for tag in tags], period_s, clock.wall()) as file:
        for time, values in zip(past.times, past.values, strict=True) if past else ():
            file.keep(time, values)

        async def record() -> None:
            structlog.get_logger().info("recording", tags=len(tags), period_s=period_s, file=str(out))
            await recorder.run(file.keep, duration_s)

        if since is None or duration_s:
            run_until_signalled(record())
    click.echo(f"Added {file.rows:,} samples of {len(tags):,} tags to {out}.")
    if duration_s is not None and file.rows and not file.good_rows:
        raise click.ClickException("No value was good. The log above gives the reasons.")
    if past and past.failures:
        raise click.ClickException("Part of the history is missing. Mend the link, and record again to another --out.")


def _archived(
    endpoints: Mapping[str, Endpoint], tags: Sequence[Tag], since: float, until: float, period_s: float
) -> Past:
    """From the first time at which any tag has a value."""
    with progress_bar("Reading the history") as progress:
        past = asyncio.run(read_archives(endpoints, tags, since, until, period_s, progress))
    for warning in past.warnings:
        click.echo(warning, err=True)
    if not (known := np.isfinite(past.values).any(axis=1)).any():
        if past.failures:
            raise click.ClickException(f"The history could not be read. {'; '.join(past.failures)}")
        raise click.ClickException("No tag has a history in that time. Record without --since.")
    for failure in past.failures:
        click.echo(f"The history was cut short. {failure}", err=True)
    return replace(past, times=past.times[known.argmax() :], values=past.values[known.argmax() :])
