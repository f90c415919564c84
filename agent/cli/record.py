"""`plantwatch record`."""

from pathlib import Path

import click
import structlog

from agent.cli.options import config_argument
from agent.commission.endpoints.recording import Recorder
from agent.commission.endpoints.recording_file import open_record
from agent.config.loader import load_wiring
from agent.durations import parse_duration, parse_period
from agent.errors import InputError
from agent.runtime.cycle.clock import SystemClock
from agent.runtime.service.process import configure_logging, run_until_signalled


@click.command("record")
@config_argument
@click.option("--out", required=True, type=click.Path(path_type=Path), metavar="FILE", help="CSV to make or continue.")
@click.option("--period", "period_s", default="10s", type=parse_period, metavar="DURATION", show_default=True)
@click.option("--duration", "duration_s", type=parse_duration, metavar="DURATION", help="Stop after this, such as 2d.")
def command(config_path: Path, out: Path, period_s: float, duration_s: float | None) -> None:
    """Log CONFIG's tags to a record, until stopped. Needs no model, and writes nothing to the plant."""
    if duration_s == 0:
        raise InputError("--duration must be above zero. Leave it out to record until stopped.")
    if out.suffix.lower() in (".gz", ".parquet", ".xlsx"):
        raise InputError(f"{out}: `record` writes plain CSV. End the name with .csv.")
    endpoints, tags = load_wiring(config_path)
    configure_logging()
    clock = SystemClock()
    recorder = Recorder(endpoints, tags, period_s, clock)
    with open_record(out, [tag.name for tag in tags], period_s, clock.wall()) as file:

        async def record() -> None:
            structlog.get_logger().info("recording", tags=len(tags), period_s=period_s, file=str(out))
            await recorder.run(file.keep, duration_s)

        run_until_signalled(record())
    click.echo(f"Added {file.rows:,} samples of {len(tags):,} tags to {out}.")
    if duration_s is not None and file.rows and not file.good_rows:
        raise click.ClickException("No value was good. The log above gives the reasons.")
