"""Read a config's tags once, and ask about its write targets without writing."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from agent.commission.endpoints.plausibility import Span, doubt_about
from agent.config.schema import Config, Section, Tag
from agent.config.wiring import Endpoint
from agent.states import state_code
from drivers.interface import Address, LinkError

Mark = Literal["ok", "odd", "BAD"]

# A size that is rounded to 0 says that nothing is wrong. A reading may be in whole counts anyway.
_REAL_WRITES: dict[str, Mark] = {"size": "BAD", "sizes": "BAD", "corrected": "odd", "estimates": "odd"}


@dataclass(frozen=True)
class Row:
    mark: Mark
    name: str
    place: str
    remark: str


async def probe(config: Config, tags: Sequence[Tag], sections: Sequence[Section]) -> dict[str, list[Row]]:
    """Rows for each endpoint in use. Endpoints are asked side by side, so dead ones cost one timeout in all."""
    written = [(f"{each.name}.write.{key}", point) for each in sections for key, point in each.write.points().items()]
    tags = [*tags, *(Tag(f"{s.name}.commands.{key}", point) for s in sections for key, point in s.commands.items())]
    trained = {tag: span for each in sections for tag, span in _trained(each).items()}
    work = {}
    for name, endpoint in config.endpoints.items():
        reads = [(tag, tag.point.address) for tag in tags if tag.point and tag.point.endpoint == name]
        writes = [(key, point.address) for key, point in written if point.endpoint == name]
        if reads or writes:
            work[name] = _probe_endpoint(endpoint, reads, writes, trained)
    return dict(zip(work, await asyncio.gather(*work.values()), strict=True))


async def _probe_endpoint(
    endpoint: Endpoint,
    reads: Sequence[tuple[Tag, Address]],
    writes: Sequence[tuple[str, Address]],
    trained: Mapping[str, Span],
) -> list[Row]:
    rows = []
    driver = endpoint.protocol.client(endpoint.settings)
    try:
        await driver.connect()
        if reads:
            readings = await driver.read(tuple(address for _, address in reads))
            for index, (tag, address) in enumerate(reads):
                if tag.has_states and math.isfinite(state_code(word := readings.words.get(index, ""))):
                    rows.append(Row("ok", tag.name, str(address), word))
                elif problem := readings.problems.get(index):
                    rows.append(Row("BAD", tag.name, str(address), problem))
                else:
                    rows.append(_reading(endpoint, tag, address, float(readings.values[index]), trained.get(tag.name)))
        if writes:
            texts = [index for index, (key, _) in enumerate(writes) if key.endswith(".write.message")]
            reasons = await driver.why_not_writable(tuple(address for _, address in writes), texts)
            whole = await endpoint.protocol.whole_types(driver, [address for _, address in writes])
            rows += [_target(*write, reasons.get(index), whole.get(index)) for index, write in enumerate(writes)]
    except LinkError as error:
        unasked = len(reads) + len(writes) - len(rows)
        rows.append(Row("BAD", "connection", endpoint.settings.url, f"{error} ({unasked} addresses not checked)"))
    finally:
        await driver.close()
    return rows


def _reading(endpoint: Endpoint, tag: Tag, address: Address, value: float, trained: Span | None) -> Row:
    shown = f"{value:.7g} {tag.unit}".rstrip()
    if doubt := doubt_about(value, endpoint.protocol.other_readings(address, value), tag.range, trained):
        return Row("BAD" if doubt.certain else "odd", tag.name, str(address), f"{shown} {doubt.reason}")
    return Row("ok", tag.name, str(address), shown)


def _target(key: str, address: Address, refusal: str | None, whole_type: str | None) -> Row:
    if refusal:
        return Row("BAD", key, str(address), f"cannot be written: {refusal}")
    kind = key.partition(".write.")[2].partition(".")[0]
    if whole_type and kind in _REAL_WRITES:
        remark = f"holds {whole_type}, so 0.4 would be written as a whole number. Use a float, or on Modbus a `scale`."
        return Row(_REAL_WRITES[kind], key, str(address), remark)
    return Row("ok", key, str(address), "nothing shown against writing")


def _trained(section: Section) -> dict[str, Span]:
    if (known := section.model.tag_statistics) is None:
        return {}
    low, high = ((known.centre + known.scale * end).tolist() for end in (known.low, known.high))
    spans = zip(section.model.roles.tags, zip(low, high, strict=True), strict=True)
    in_percent = {each.position for each in section.loops}  # whatever its own scale
    return {tag: span for tag, span in spans if tag not in in_percent}
