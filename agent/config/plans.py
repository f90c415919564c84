"""What a section is said to be made of: its roles and relations, and the formulas and kinds of their tags."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from agent.config.document import ConfigError, Document, Location
from agent.config.keys import SectionKeys
from agent.config.schema import Tag
from agent.diagnosis.declared import is_name
from agent.diagnosis.interface import Roles
from agent.diagnosis.known.knowledge import Knowledge, Relation, parse_relation, substituted, tags_in
from agent.diagnosis.model import check_roles
from agent.errors import suggest
from agent.methods.table import DEFAULT_METHOD
from agent.wording.formats import listing
from plants.control import Loop
from plants.equations.expressions import Expression, parse

MOST_TERMS = 4000  # of a formula, with those that it uses written out
MOST_RELATED = 40  # tags in one section's relations
_DEEPEST = 20


def formula_of(
    name: str, texts: Mapping[str, str], tags: Mapping[str, object], within: tuple[str, ...] = ()
) -> Expression:
    """Of instruments alone. `texts` has every formula by its name. Raises ValueError."""
    if name in within or len(within) > _DEEPEST:
        raise ValueError(
            f"it is worked out from itself, or over {_DEEPEST} formulas deep: {' from '.join((*within, name))}"
        )
    expression = parse(texts[name], tags, any_tag=True)
    for inner in (each for each in tags_in(expression) if each in texts):
        expression = substituted(expression, {inner: formula_of(inner, texts, tags, (*within, name))})
        if len(expression) > MOST_TERMS:
            raise ValueError(f"with the formulas that it uses, it has over {MOST_TERMS:,} terms")
    if not tags_in(expression) or not all(map(is_name, tags_in(expression))):
        raise ValueError("it must use at least one tag, whose name is printable text without '|'")
    return expression


def stated_roles(document: Document, keys: SectionKeys, location: Location) -> Roles | None:
    if not (keys.outputs or keys.inputs or keys.controlled):
        return None
    roles = Roles(tuple(keys.outputs), tuple(keys.inputs), tuple(keys.controlled))
    try:
        check_roles(roles)
    except ValueError as error:
        raise document.error(
            (*location, "controlled" if "controlled tag" in str(error) else "outputs"), str(error)
        ) from error
    return roles


def relations_of(
    document: Document,
    keys: SectionKeys,
    tags: Mapping[str, Tag],
    formulas: Mapping[str, Expression],
    location: Location,
) -> list[Relation]:
    found: list[Relation] = []
    errors = []
    for place, text in enumerate(keys.relations):
        try:
            found += (own := parse_relation(text, tags, formulas))
            named = dict.fromkeys(name for each in own for name in tags_in(each.residual))
            if unknown := [name for name in named if name not in tags]:
                raise ValueError(
                    f"{unknown[0]!r} is not under `tags`, where it needs a `tolerance`. {suggest(unknown[0], tags)}"
                )
            if loose := [name for name in named if not (tags[name].tolerance or tags[name].share)]:
                raise ValueError(f"give {listing(loose)} a `tolerance`, which says how closely this must hold")
        except ValueError as error:
            errors += document.error((*location, "relations", place), str(error)).problems
    if errors:
        raise ConfigError(errors)
    if len({name for each in found for name in tags_in(each.residual)}) > MOST_RELATED:
        raise document.error((*location, "relations"), f"they may hold {MOST_RELATED} tags. Split the section")
    if (found or keys.loops) and keys.method != DEFAULT_METHOD and not (keys.outputs or keys.model):
        raise document.error((*location, "method"), "relations or loops alone take no method. Remove this")
    return found


def knowledge_of(
    learned: tuple[str, ...], relations: list[Relation], loops: Sequence[Loop], tags: Mapping[str, Tag]
) -> Knowledge:
    formulas = {name: tags[name].formula for name in learned if name in tags and tags[name].formula}
    related = (name for each in relations for name in tags_in(each.residual))
    moving = tuple(each for each in loops if each.valve)
    read = Knowledge(formulas=formulas).behind(*learned, *related, *(each.valve for each in moving))
    own = [tags[name] for name in (*read, *formulas) if name in tags]
    angles, counters = (tuple(each.name for each in own if each.kind == kind) for kind in ("angle", "counter"))
    updates_s = {each.name: each.updates_s for each in own if each.updates_s}
    known = Knowledge(tuple(relations), formulas, angles, counters, updates_s)
    masters = tuple(each for each in loops if learned and not each.valve)
    known = replace(known, loops=moving, controlled=tuple(each.pv for each in loops), masters=masters)
    tolerances = {each.name: (each.least_tolerance, each.share) for each in own if each.tolerance or each.share}
    return replace(known, tolerances=tolerances) if known else known
