"""`plantwatch browse`."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

import click

from agent.cli.options import FILE
from agent.commission.endpoints.browse import endpoint_lines, printable, tag_lines
from agent.commission.endpoints.matching import match_lines, matches
from agent.config.document import Document, Source
from agent.config.loader import load_config, load_endpoints
from agent.config.wiring import Endpoint
from agent.errors import InputError, suggest
from agent.wording.formats import plural
from drivers.interface import Found, LinkError
from drivers.protocols import protocol_for

_FEW, _ALL = 100, 100_000


@click.command("browse")
@click.argument("target", metavar="[URL|CONFIG]", required=False)
@click.option(
    "--match", "match_path", type=FILE, metavar="CONFIG", help="Find nodes for its tags that have no address."
)
@click.option("--endpoint", "name", metavar="NAME", help="Which of CONFIG's endpoints, or the name to give URL's.")
@click.option("--security", metavar="MODE", help="With an OPC UA URL: none. For certificates or a log-in, give CONFIG.")
@click.option("--unit", type=int, help="With a Modbus URL: the unit id.")
@click.option("--start", metavar="PLACE", help="An OPC UA node or path, or a Modbus reference: 40001 or holding:0.")
@click.option("--limit", type=click.IntRange(1, 100_000), help="How much to list.  [default: 100, or all with --match]")
def command(
    target: str | None,
    match_path: Path | None,
    name: str | None,
    security: str | None,
    unit: int | None,
    start: str | None,
    limit: int | None,
) -> None:
    """List what an endpoint serves, with types and values, as YAML to paste into a config. Writes nothing.

    CONFIG needs only `endpoints`. On Modbus, the other decodings of a register follow as comments: keep the one that
    makes sense. Some devices clear a latch when it is read, so choose the range with care.

    --match prints a file to `include`. It pairs a tag with the one OPC UA node of that name, whatever the case, the
    punctuation and a last `.PV`. It lists any other as a comment, with its likely nodes.
    """
    config = load_config(match_path) if match_path else None
    if not (target := target or str(match_path or "")):
        raise click.UsageError("Give a URL or a CONFIG, or --match CONFIG.")
    if config and name is None:
        name = next((key for key, each in config.endpoints.items() if each.settings.url == target), None)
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

    if config and endpoint.protocol.name != "opcua":
        raise InputError("--match needs an OPC UA server, since Modbus registers have no names.")
    most = limit or (_ALL if config else _FEW)

    async def listing() -> Sequence[Found]:
        return await endpoint.protocol.browse(endpoint.settings, start, most)

    try:
        found = asyncio.run(listing())
    except ValueError as error:
        raise InputError(f"Cannot browse: {printable(str(error))}") from error
    except LinkError as error:
        raise click.ClickException(f"{endpoint.settings.url}: {printable(str(error))}") from error
    if config is None:
        click.echo("\n".join([*heading, *tag_lines(endpoint.name, found)]))
        click.echo("To see other values, or more, give --start or --limit.", err=True)
        return
    if len(found) == most:
        raise InputError(f"The server has {most:,} values or more, so no match would be sure. Give --start.")
    paired = matches([tag for tag in config.tags.values() if not (tag.point or tag.formula)], found)
    click.echo("\n".join([*heading * (endpoint.name not in config.endpoints), *match_lines(endpoint.name, paired)]))
    doubted = [each for each in paired if each.doubt]
    offered = sum(bool(each.nodes) for each in doubted)
    left = f"{offered:,} doubtful, and {len(doubted) - offered:,} not found"
    click.echo(
        f"Of {plural(len(paired), 'tag')} with no address: {len(paired) - len(doubted):,} matched, {left}.", err=True
    )


def _from_url(name: str, url: str, keys: dict[str, object]) -> Endpoint:
    try:
        protocol = protocol_for(url)
    except ValueError as error:
        raise InputError(f"Cannot browse: {error}.") from error
    if foreign := sorted(keys.keys() - protocol.settings.model_fields.keys()):
        raise InputError(f"--{foreign[0]} does not apply to {protocol.name}. Leave it out.")
    try:
        return Endpoint(
            name,
            protocol,
            Document(Path("URL"), None, [Source(Path("URL"), 0, "")]).validate(protocol.settings, keys, ()),
        )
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
