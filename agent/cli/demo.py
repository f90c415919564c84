"""`plantwatch demo`."""

import logging

import click

from agent.cli.positive import Positive
from agent.cli.process import configure_logging, run_until_signalled
from agent.config.keys import listen_address
from agent.simulation.demo import run_demo
from drivers.protocols import PROTOCOLS
from plants.catalogue import PLANTS


@click.command()
@click.option("--plant", type=click.Choice(list(PLANTS)), default="exchanger", show_default=True, help="The example.")
@click.option(
    "--protocol", type=click.Choice(list(PROTOCOLS)), default="opcua", show_default=True, help="Of its server."
)
@click.option("--speed", type=Positive(), help="Plant seconds per second.  [default: 20 of its periods]")
@click.option("--duration", type=Positive(), help="Seconds of wall time.  [default: until the fault is named]")
@click.option(
    "--listen",
    type=listen_address,
    default="127.0.0.1:0",
    metavar="HOST:PORT",
    help="Where to serve the status page and metrics.  [default: a free loopback port]",
)
def command(plant: str, protocol: str, speed: float | None, duration: float | None, listen: tuple[str, int]) -> None:
    """Run a simulated plant, a server and the agent on loopback, and inject a fault.

    It prints the flag as a second client reads it from the server, and serves the status page. The agent follows plant
    time, so --speed does not change the verdicts.
    """
    configure_logging(logging.WARNING)

    async def show() -> None:
        if not await run_demo(PLANTS[plant](), protocol, speed, duration, listen, click.echo):
            raise click.ClickException("The demo's fault was not named.")

    run_until_signalled(show())
