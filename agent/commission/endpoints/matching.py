"""Pairs a config's tags with a server's nodes, by their names. Whatever is in doubt is left for a person."""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from agent.commission.endpoints.browse import keys_of, printable
from agent.commission.tag_names import Spelling, spelling
from agent.commission.yaml_text import scalar
from agent.config.schema import Tag
from drivers.interface import Found

_MOST_OFFERED, _MOST_COMPARED = 3, 500


class Match(NamedTuple):
    tag: Tag
    nodes: list[Found]
    doubt: str = ""  # empty if it is surely the one node


def matches(tags: Sequence[Tag], found: Sequence[Found]) -> list[Match]:
    """A match is sure if one node has the tag's name, but for case and punctuation, and no other tag claims that."""
    named: defaultdict[Spelling, dict[int, None]] = defaultdict(dict)
    numbered: defaultdict[tuple[int, ...], dict[Spelling, None]] = defaultdict(dict)
    for place, each in enumerate(found):
        for name in map(spelling, each.names):
            named[name][place] = numbered[_numbers(name)][name] = None
    own = {tag.name: list(named.get(spelling(tag.name), ())) for tag in tags}
    claims = Counter(each[0] for each in own.values() if len(each) == 1)
    paired = []
    for tag in tags:
        name, places, doubt = spelling(tag.name), own[tag.name], ""
        if len(places) > 1:
            doubt = f"{len(places)} nodes have this name"
        elif places and claims[places[0]] > 1:
            doubt = "another tag has the same node"
        elif places and _differ(tag.unit, found[places[0]].unit):
            doubt = f"the node is in {found[places[0]].unit}, and the tag in {tag.unit}. It may need a `scale`"
        elif not places:
            ends = [name[first:] for first in range(1, len(name) - 1) if name[first:] in named][:1]
            alike = {" ".join(each): each for each in list(numbered.get(_numbers(name), ()))[:_MOST_COMPARED]}
            near = ends or [alike[each] for each in difflib.get_close_matches(" ".join(name), alike, cutoff=0.75)]
            places = [place for each in near for place in named[each] if not claims[place]]
            doubt = "no node has quite this name" if places else "no node has a name like this"
        paired.append(Match(tag, [found[each] for each in dict.fromkeys(places)], doubt))
    return paired


def match_lines(endpoint: str, paired: Sequence[Match]) -> Iterator[str]:
    """A file to include. It repeats no key that the config has, and the doubtful tags are comments."""
    yield "tags:"
    for tag, nodes, doubt in sorted(paired, key=lambda each: bool(each.doubt)):
        if doubt:
            yield f"  # {printable(f'{tag.name}: {doubt}.')}"
        for node in nodes[:_MOST_OFFERED]:
            # A range would make a reading beyond it an alarm, which is for a person to ask for.
            keys = {
                key: each
                for key, each in keys_of(endpoint, node).items()
                if key != "range" and not getattr(tag, key, None)
            }
            yield f"  {'# ' * bool(doubt)}{scalar(tag.name)}: {scalar(keys)}"


def _numbers(name: Spelling) -> tuple[int, ...]:
    return tuple(int(each[:18]) for each in name if each.isdecimal())


def _differ(one: str, other: str) -> bool:
    plain = [
        re.sub(r"°|º|^deg(rees?)?(?=.)|[\s^]", "", each.casefold()).replace("³", "3").replace("/hr", "/h")
        for each in (one, other)
    ]
    return bool(one and other and plain[0] != plain[1])
