"""Samples from the history that the plant's servers keep."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from agent.config.schema import Tag
from agent.config.wiring import Endpoint
from agent.diagnosis.interface import Array
from agent.errors import InputError
from drivers.interface import LinkError

MAX_VALUES = 100_000_000


async def read_archives(
    endpoints: Mapping[str, Endpoint],
    tags: Sequence[Tag],
    since: float,
    until: float,
    period_s: float,
    progress: Callable[[float], None],
) -> tuple[np.ndarray, Array, dict[str, str]]:
    """Times on whole multiples of the period, the values that held then, and why any tag has none."""
    steps = range(math.ceil(since / period_s), math.floor(until / period_s) + 1)
    if len(steps) * len(tags) > MAX_VALUES:
        raise InputError(f"That is over {MAX_VALUES:,} values. Give a later --since, or a longer --period.")
    times_ms = np.array(steps, np.int64) * round(period_s * 1000)
    values = np.full((len(steps), len(tags)), np.nan)
    reasons: dict[str, str] = {}
    done = 0
    for name, endpoint in endpoints.items():
        own = {at: tag.point.address for at, tag in enumerate(tags) if tag.point and tag.point.endpoint == name}
        if not own or endpoint.protocol.history is None:
            reasons |= {tags[at].name: f"{endpoint.protocol.name} keeps no history" for at in own}
            continue
        columns = iter(own)
        try:
            async for found in endpoint.protocol.history(endpoint.settings, list(own.values()), since, until):
                at = next(columns)
                tag = tags[at]
                done += 1
                progress(done / len(tags))
                if isinstance(found, str):
                    reasons[tag.name] = found
                    continue
                held = np.append(np.nan, found.values)[np.searchsorted(found.times, times_ms / 1000 + 1e-6, "right")]
                low, high = tag.range or (-np.inf, np.inf)
                values[:, at] = np.where((low <= held) & (held <= high), held, np.nan)
        except LinkError as error:
            raise LinkError(f"{name}: {error}") from error
    return times_ms.astype("datetime64[ms]"), values, reasons
