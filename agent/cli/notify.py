"""`plantwatch notify`."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

from agent.cli.options import config_argument
from agent.config.loader import load_config
from agent.config.notify_keys import DestinationKeys
from agent.errors import InputError
from agent.runtime.notify.briefing import message
from agent.runtime.notify.delivery import DeliveryError, deliver
from agent.wording.formats import listing
from agent.wording.messages import TEST

_AT_ONCE = 4


@click.command("notify")
@config_argument
@click.option("--test", is_flag=True, help="Send a test message to each.")
def command(config_path: Path, test: bool) -> None:
    """List the destinations under `notify`, or try them.

    A test needs no running agent, but needs its secrets. The exit status is 1 if any destination fails.
    """
    config = load_config(config_path)
    if not config.notify:
        example = 'notify: {workshop: {url: "https://cmms.example.com/hook"}}'
        raise InputError(f"{config_path} has no destinations. Add one, as in {example}.")
    if not test:
        for name, keys in config.notify.items():
            click.echo(f"{name}: {_hears(keys)}")
        return

    def trouble(name: str) -> str:
        try:
            details = {"summary": TEST.format(name=name), "link": config.public_url.replace("{shard}", "0") or None}
            deliver(config.notify[name], message("test", time.time(), **details))
        except DeliveryError as error:
            return str(error)
        return ""

    failed = []
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for name, why in zip(config.notify, pool.map(trouble, config.notify), strict=True):
            click.echo(f"BAD  {name}: {why}" if why else f"ok   {name}: a test message was taken.")
            failed += [name] * bool(why)
    if failed:
        raise click.ClickException(f"Nothing reached {listing(failed)}.")


def _hears(keys: DestinationKeys) -> str:
    where = f"in {listing(keys.sections)}" if keys.sections else "in every section"
    if keys.digest:
        return f"a digest at {keys.digest[0]:02}:{keys.digest[1]:02} of the work {where}."
    return f"alarms of {keys.least_priority} priority or above, and blindness, {where}."
