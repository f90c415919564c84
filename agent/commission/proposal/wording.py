"""A proposal as text."""

import shlex
from collections.abc import Iterable, Iterator

from agent.commission.endpoints.browse import printable
from agent.commission.proposal.sections import Proposal
from agent.diagnosis.interface import Roles


def role_flags(section: str, roles: Roles) -> str:
    """The flags of `fit` that give these roles, quoted for a POSIX shell."""
    flags = ["--section", section]
    for flag, tags in (("--outputs", roles.outputs), ("--inputs", roles.inputs), ("--controlled", roles.controlled)):
        if tags:
            flags += [flag, ",".join(map(_cell, tags))]
    return shlex.join(flags)


def remarks(proposal: Proposal) -> Iterator[str]:
    """Sentences on the redundant pairs, and on the tags that no section holds."""
    by_reason: dict[str, list[str]] = {}
    for tag, reason in proposal.set_aside.items():
        by_reason.setdefault(reason, []).append(tag)
    for reason, tags in by_reason.items():
        yield f"Set aside ({reason}): {_listed(tags)}."
    if proposal.pairs:
        yield f"These read alike, and check each other: {printable('; '.join(map(' and '.join, proposal.pairs)))}."
    if proposal.unchecked:
        yield f"Nothing can check these, since no other tag moves with them: {_listed(proposal.unchecked)}."


def _listed(tags: Iterable[str]) -> str:
    return printable(", ".join(tags))


def _cell(tag: str) -> str:
    return '"' + tag.replace('"', '""') + '"' if "," in tag or '"' in tag else tag
