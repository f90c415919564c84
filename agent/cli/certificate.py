"""`plantwatch certificate`."""

import socket
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import click

from agent.errors import InputError
from drivers.opcua.certificates import CERTIFICATE_FILE, KEY_FILE, describe, make_identity, save_identity
from drivers.opcua.settings import DEFAULT_PKI

pki_option = click.option(
    "--pki",
    type=click.Path(file_okay=False, path_type=Path),
    default=DEFAULT_PKI,
    show_default=True,
    help="The folder of certificates. An endpoint looks for it beside the config file.",
)


@click.command("certificate")
@pki_option
@click.option("--host", "hosts", multiple=True, help="A name or address of this machine. Default: its host name.")
@click.option("--days", type=click.IntRange(1, 36_500), default=1825, show_default=True, help="How long it is valid.")
@click.option("--replace", is_flag=True, help="Move an existing certificate and key aside. Servers must trust anew.")
def command(pki: Path, hosts: tuple[str, ...], days: int, replace: bool) -> None:
    """Make the agent's own OPC UA certificate and private key."""
    existing = [path for name in (CERTIFICATE_FILE, KEY_FILE) if (path := pki / name).exists() or path.is_symlink()]
    if existing and not replace:
        raise InputError(f"{existing[0]} exists, and servers may trust it. To make a new one, add --replace.")
    try:
        identity = make_identity(hosts or [socket.gethostname()], days)
    except ValueError as error:
        raise InputError(f"--host: {error}.") from error
    if existing:
        aside = Path(tempfile.mkdtemp(prefix=f"replaced-{datetime.now(UTC):%Y-%m-%d}-", dir=pki))
        for path in existing:
            path.rename(aside / path.name)
        click.echo(f"Moved the old certificate and key to {aside}.")
    save_identity(identity, pki)
    click.echo("\n".join(describe(identity.certificate)))
    click.echo(f"Add {pki / CERTIFICATE_FILE} to each server's trusted clients. Keep {pki / KEY_FILE} secret.")
