"""A site's plan as a config to edit. What all of a family's units have in common goes into their template."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from agent.commission.index import endpoint_lines
from agent.commission.proposal.layout import Layout
from agent.commission.proposal.repeats import UNIT
from agent.commission.proposal.site import SitePlan, Template
from agent.commission.yaml_text import scalar
from agent.config.loops import loop_keys
from agent.config.stretches import Stretch
from agent.diagnosis.interface import Roles
from agent.durations import format_duration

Keys = Mapping[str, object]
_ADDRESS = "endpoint", "node", "path", "reference", "type", "order"
_BLANK = re.compile(r"<[A-Za-z_]")
_WRITES = """
# To write results back, give them addresses on your plant. These are for every section, and every tag.
# write:
#   state: {endpoint: opcua, node: "nsu=urn:plant;s=<section>.State"}
#   heartbeat: {endpoint: opcua, node: "nsu=urn:plant;s=<section>.Heartbeat"}
#   flags: {<tag>: {endpoint: opcua, node: "nsu=urn:plant;s=<tag>.Fault"}}"""


def config_text(
    plan: SitePlan, known: Mapping[str, Keys], urls: Mapping[str, str], exclude: Sequence[Stretch] = ()
) -> str:
    """`known` has the keys of each tag that the record's headings and the index give."""
    lines = ["# Review and edit this, then run `plantwatch fit RECORD --config` on it.", "version: 1"]
    lines += ['metrics: {listen: "127.0.0.1:19107"}', *endpoint_lines(known.values(), urls), _WRITES]
    own: dict[str, Keys] = {}
    alike = [
        f"period: {format_duration(plan.period_s)}",
        *[f"exclude: {scalar([each.text for each in exclude])}"] * bool(exclude),
    ]
    templates = [line for each in plan.templates if each.layout.sections for line in _template(alike, each, known, own)]
    units = [line for each in plan.templates if each.layout.sections for line in _units(each)]
    looped = plan.loops_by_section
    layouts = plan.rest, *(each.layout for each in plan.templates)
    for tag in (tag for layout in layouts for each in layout.sections for tag in each.tags if UNIT not in tag):
        own[tag] = _usable({**known.get(tag, {}), **plan.rest.keys.get(tag, {})})
    sections = [
        line
        for number, each in enumerate(plan.rest.sections)
        for line in _section(
            alike, plan.section_name(number), each, plan.rest, looped.pop(plan.section_name(number), ())
        )
    ]
    modelled = plan.sections
    for name, loops in looped.items():  # a unit's section, or a valve's own
        sections += [f"{scalar(name)}:", *_indented([*alike[:1] * (name not in modelled), f"loops: {scalar(loops)}"])]
    for tag in (tag for each in plan.loops for tag in (each.pv, each.sp, each.op, each.mode, each.position) if tag):
        own.setdefault(tag, _usable(dict(known.get(tag, {}))))
    tags = [f"{scalar(tag)}: {scalar(keys)}" for tag, keys in own.items() if keys]
    blocks = {"templates": templates, "units": units, "loops": list(_loops(plan)), "sections": sections, "tags": tags}
    for key, block in blocks.items():
        lines += ["", f"{key}:", *_indented(block)] if block else []
    return "\n".join(lines) + "\n"


def _template(alike: list[str], template: Template, known: Mapping[str, Keys], own: dict[str, Keys]) -> Iterator[str]:
    """Adds to `own` what each unit's tag has to say for itself."""
    layout, tags = template.layout, []
    for role in (each for each in template.family.roles if any(each in section.tags for section in layout.sections)):
        units = {unit: each[role] for unit, each in template.family.units.items() if role not in template.lacks[unit]}
        given = {unit: _usable({**known.get(tag, {}), **layout.keys.get(role, {})}) for unit, tag in units.items()}
        common = _common(given)
        tags.append(f"{scalar(role)}: {scalar(common)}")
        for unit, keys in given.items():
            other = {key: value for key, value in keys.items() if _filled(common.get(key), unit) != value}
            own[units[unit]] = other | {
                key: keys[key] for key in _ADDRESS if key in keys and other.keys() & {*_ADDRESS}
            }
    sections = [
        line
        for number, each in enumerate(layout.sections)
        for line in _section(alike, template.section_name(number), each, layout)
    ]
    yield f"{template.name}:"
    yield from _indented(["tags:", *_indented(tags), "sections:", *_indented(sections)])


def _loops(plan: SitePlan) -> Iterator[str]:
    for loop in plan.loops:
        remark = f"  # the master of {scalar(plan.slaves[loop.name])}" if loop.name in plan.slaves else ""
        yield f"{scalar(loop.name)}: {scalar(loop_keys(loop))}{remark}"


def _units(template: Template) -> Iterator[str]:
    for unit, lacks in template.lacks.items():
        sections = enumerate(template.layout.sections)
        gone = [
            *lacks,
            *(template.section_name(number) for number, each in sections if lacks.keys() >= {*each.outputs}),
        ]
        yield f"{scalar(unit)}: {scalar({'template': template.name} | ({'without': gone} if gone else {}))}"


def _section(alike: list[str], name: str, roles: Roles, layout: Layout, loops: Sequence[str] = ()) -> Iterator[str]:
    """`alike` are the lines that every section has."""
    lines = list(alike)
    for key in ("outputs", "inputs", "controlled"):
        if tags := getattr(roles, key):
            lines += _listed(key, [scalar(tag) for tag in tags])
    if loops:
        lines += _listed("loops", [scalar(each) for each in loops])
    if pairs := [" = ".join(each) for each in layout.pairs if {*each} <= {*roles.tags}]:
        lines.append(f"# relations: {scalar(pairs)}  # if these must agree, and have tolerances")
    yield f"{scalar(name)}:"
    yield from _indented(lines)


def _listed(key: str, items: list[str]) -> list[str]:
    lines = [f"{key}: ["]
    for item in items:
        lines[-1:] = [lines[-1] + item + ", "] if len(lines[-1] + item) < 100 else [lines[-1], f"  {item}, "]
    return [*(each.rstrip() for each in lines[:-1]), lines[-1].removesuffix(", ") + "]"]


def _common(given: Mapping[str, Keys]) -> dict[str, object]:
    """The value that most units have, for each key that all have. An address goes whole, or not at all."""
    found = {}
    for key in next(iter(given.values()), ()):
        if all(key in each for each in given.values()):
            forms = Counter(form for unit, each in given.items() for form in _forms(each[key], unit))
            if forms and 2 * (best := forms.most_common(1)[0])[1] > len(given):
                found[key] = best[0]
    whole = all(key in found for each in given.values() for key in _ADDRESS if key in each)
    return {key: value for key, value in found.items() if whole or key not in _ADDRESS}


def _forms(value: object, unit: str) -> Iterable[object]:
    """What a template could say, to give this unit that value."""
    if not isinstance(value, str):
        return [value]
    once = (value[: each.start()] + UNIT + value[each.end() :] for each in re.finditer(re.escape(unit), value))
    return [] if _BLANK.search(value) else dict.fromkeys([value, value.replace(unit, UNIT), *once])


def _filled(value: object, unit: str) -> object:
    return value.replace(UNIT, unit) if isinstance(value, str) else value


def _usable(keys: dict[str, object]) -> Keys:
    """Without a tolerance that its kind cannot have."""
    tolerance, kind = str(keys.get("tolerance")), keys.get("kind")
    unfit = (kind == "counter" and not tolerance.endswith("%")) or (kind == "angle" and tolerance.endswith("%"))
    return {key: value for key, value in keys.items() if not (unfit and key == "tolerance")}


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"  {line}" for line in lines]
