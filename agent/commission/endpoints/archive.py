"""Samples from the history that the plant's servers keep."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from agent.config.schema import Tag
from agent.config.wiring import Endpoint
from agent.diagnosis.interface import Array
from agent.errors import InputError
from drivers.interface import LinkError

MAX_VALUES = 100_000_000


@dataclass(frozen=True)
class Past:
    times: np.ndarray  # on whole multiples of the period
    values: Array
    warnings: list[str] = field(default_factory=list)  # sentences about tags
    failures: list[str] = field(default_factory=list)  # of the endpoints that were not read to the end


async def read_archives(
    endpoints: Mapping[str, Endpoint],
    tags: Sequence[Tag],
    since: float,
    until: float,
    period_s: float,
    progress: Callable[[float], None],
) -> Past:
    """What was read is kept, whatever fails later."""
    steps = range(math.ceil(since / period_s), math.floor(until / period_s) + 1)
    if len(steps) * len(tags) > MAX_VALUES:
        raise InputError(f"That is over {MAX_VALUES:,} values. Give a later --since, or a longer --period.")
    times_ms = np.array(steps, np.int64) * round(period_s * 1000)
    past = Past(times_ms.astype("datetime64[ms]"), np.full((len(steps), len(tags)), np.nan))
    done = 0
    for name, endpoint in endpoints.items():
        own = {at: tag.point.address for at, tag in enumerate(tags) if tag.point and tag.point.endpoint == name}
        if not own or endpoint.protocol.history is None:
            past.warnings.extend(f"{tags[at].name} has no history: {endpoint.protocol.name} keeps none." for at in own)
            continue
        columns = iter(own)
        try:
            async for found in endpoint.protocol.history(endpoint.settings, list(own.values()), since, until):
                at = next(columns)
                tag = tags[at]
                done += 1
                progress(done / len(tags))
                if isinstance(found, str):
                    past.warnings.append(f"{tag.name} has no history: {found}.")
                    continue
                past.warnings.extend(f"{tag.name} {warning}." for warning in found.warnings)
                values = found.at(times_ms / 1000)
                if tag.has_states and np.isnan(values).all():
                    past.warnings.append(f"{tag.name} has no history in numbers, and one in words is not read.")
                low, high = tag.range or (-np.inf, np.inf)
                past.values[:, at] = np.where((low <= values) & (values <= high), values, np.nan)
        except LinkError as error:
            past.failures.append(f"{name}: {error} ({len(list(columns))} of its {len(own)} tags not read)")
    return past
