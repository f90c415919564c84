"""`plantwatch trust`."""

import asyncio
import re
from pathlib import Path

import click
from cryptography import x509

from agent.cli.certificate import pki_option
from agent.errors import InputError
from drivers.interface import check_url
from drivers.libraries import link_error
from drivers.opcua.certificates import describe, fingerprint, thumbprint, why_not_current
from drivers.opcua.security import CheckedClient
from drivers.opcua.settings import OpcUaSettings
from drivers.opcua.trust import add_trusted, preview_trust

TIMEOUT_S = 10.0


@click.command("trust")
@click.argument("url")
@pki_option
@click.option("--fingerprint", "expected", help="The SHA-256 or SHA-1 fingerprint, as the server's own tools show it.")
def command(url: str, pki: Path, expected: str | None) -> None:
    """Show the certificate of the OPC UA server at URL, and trust it once its fingerprint is confirmed."""
    try:
        check_url(url, "opc.tcp://plc1:4840")
    except ValueError as error:
        raise InputError(f"URL: {error}.") from error
    offered = asyncio.run(_fetch(url))
    certificate = offered[0]
    click.echo("\n".join(describe(certificate)))
    if reason := why_not_current(certificate):
        raise InputError(f"The certificate {reason}. Nothing was trusted.")
    try:
        for warning in preview_trust(offered, url, pki):
            click.echo(f"Warning:  {warning}.")
    except ValueError as error:
        raise InputError(f"Nothing was trusted: {error}.") from error
    if expected is None:
        try:
            confirmed = click.confirm("Does the server itself show the same fingerprint?")
        except click.Abort:
            confirmed = False
        if not confirmed:
            raise InputError("Nothing was trusted. Answer yes, or give the server's fingerprint with --fingerprint.")
    elif re.sub(r"[\s:]", "", expected).lower() not in (fingerprint(certificate), thumbprint(certificate)):
        raise InputError("The server's certificate has another fingerprint. Nothing was trusted: check the URL.")
    click.echo(f"Trusted, as {add_trusted(certificate, url, pki)}.")


async def _fetch(url: str) -> list[x509.Certificate]:
    client = CheckedClient(OpcUaSettings(url=url, security="none", timeout=TIMEOUT_S), url)
    try:
        async with asyncio.timeout(TIMEOUT_S):
            return await client.server_certificates()
    except Exception as error:
        raise click.ClickException(f"Cannot get the certificate of {url}: {link_error(error, TIMEOUT_S)}.") from error
