"""`plantwatch password`."""

import sys

import click

from agent.config.passwords import LENGTHS, hashed
from agent.errors import InputError


@click.command("password")
def command() -> None:
    """Print the hash of a password, for a user's `password_hash` under `metrics.users`.

    On a terminal it asks twice, and shows nothing. Otherwise it reads one line from standard input.
    """
    if sys.stdin.isatty():
        password = click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        password = sys.stdin.buffer.readline(4 * LENGTHS.stop).decode("utf-8-sig", "replace").rstrip("\r\n")
    if "\ufffd" in password or not password.isprintable():
        raise InputError("The password is not printable UTF-8 text. Type it at the prompt.")
    if len(password) not in LENGTHS:
        raise InputError(f"Choose a password of {LENGTHS[0]} to {LENGTHS[-1]} characters.")
    click.echo(hashed(password))
