"""`plantwatch browse`."""

import asyncio
from pathlib import Path

import click

from agent.commission.endpoints.browse import endpoint_lines, printable, tag_lines
from agent.config.document import Document
from agent.config.loader import load_endpoints
from agent.config.wiring import Endpoint
from agent.errors import InputError, suggest
from drivers.interface import LinkError
from drivers.protocols import protocol_for


@click.command("browse")
@click.argument("target", metavar="URL|CONFIG")
@click.option("--endpoint", "name", metavar="NAME", help="Which of CONFIG's endpoints, or the name to give URL's.")
@click.option("--security", metavar="MODE", help="With an OPC UA URL: none. For certificates or a log-in, give CONFIG.")
@click.option("--unit", type=int, help="With a Modbus URL: the unit id.")
@click.option("--start", metavar="PLACE", help="An OPC UA node or path, or a Modbus reference: 40001 or holding:0.")
@click.option("--limit", type=click.IntRange(1, 100_000), default=100, show_default=True, help="How much to list.")
def command(
    target: str, name: str | None, security: str | None, unit: int | None, start: str | None, limit: int
) -> None:
    """List what an endpoint serves, with types and values, as YAML to paste into a config. Writes nothing.

    CONFIG needs only `endpoints`. On Modbus, the other decodings of a register follow as comments: keep the one that
    makes sense. Some devices clear a latch when it is read, so choose the range with care.
    """
    options = {key: value for key, value in (("security", security), ("unit", unit)) if value is not None}
    if name is not None and not (name.strip() and name.isprintable() and name != "<<"):
        raise InputError("--endpoint must be a name, such as plc1.")
    if "://" in target:
        keys: dict[str, object] = {"url": target, **options}
        endpoint = _from_url(name or "plc", target, keys)
        heading = endpoint_lines(endpoint.name, keys)
    elif options:
        raise InputError("--security and --unit go with a URL, such as opc.tcp://plc1:4840. A config sets its own.")
    else:
        endpoint, heading = _from_config(Path(target), name), []

    async def listing() -> list[str]:
        return list(tag_lines(endpoint.name, await endpoint.protocol.browse(endpoint.settings, start, limit)))

    try:
        lines = asyncio.run(listing())
    except ValueError as error:
        raise InputError(f"Cannot browse: {printable(str(error))}") from error
    except LinkError as error:
        raise click.ClickException(f"{endpoint.settings.url}: {printable(str(error))}") from error
    click.echo("\n".join([*heading, *lines]))
    click.echo("To see other values, or more, give --start or --limit.", err=True)


def _from_url(name: str, url: str, keys: dict[str, object]) -> Endpoint:
    try:
        protocol = protocol_for(url)
    except ValueError as error:
        raise InputError(f"Cannot browse: {error}.") from error
    if foreign := sorted(keys.keys() - protocol.settings.model_fields.keys()):
        raise InputError(f"--{foreign[0]} does not apply to {protocol.name}. Leave it out.")
    try:
        return Endpoint(name, protocol, Document(Path("URL"), None).validate(protocol.settings, keys, ()))
    except InputError as error:
        problem = str(error).removeprefix("URL:1: ")
        raise InputError(
            f"{problem} Use --security or --unit, or put the endpoint in a config and browse that."
        ) from error


def _from_config(path: Path, name: str | None) -> Endpoint:
    endpoints = load_endpoints(path)
    if name is None and len(endpoints) == 1:
        (name,) = endpoints
    if name is None or name not in endpoints:
        raise InputError(f"{path}: name one of its endpoints with --endpoint. {suggest(name or '', endpoints)}")
    return endpoints[name]
