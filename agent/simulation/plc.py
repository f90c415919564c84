"""A simulated PLC: the tags that it serves for a section, and the config that reaches them."""

import contextlib
import math
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from typing import Any

from agent.config.loops import loop_keys
from agent.diagnosis.interface import Array
from agent.errors import InputError
from agent.runtime.clock import Clock
from agent.states import usual_words
from drivers.interface import ServedTag
from drivers.protocols import PROTOCOLS
from plants.control import Loop

DEFAULT_PORTS = {"opcua": 4840, "modbus": 5020}
ENDPOINT = "dcs"


class SimulatedPlc:
    """Serves the instruments `tags` read-only, with writable tags for an agent's reports on them and on `faults`."""

    def __init__(
        self,
        protocol: str,
        port: int,
        section: str,
        tags: Sequence[str],
        units: Mapping[str, str],
        faults: Sequence[str] = (),
        loops: Sequence[Loop] = (),
        modes: Sequence[str] = (),
    ) -> None:
        self.section = section
        self.tags = tuple(tags)
        commands = {tag for each in loops for tag in (each.sp, each.op, each.mode)}
        instruments = [tag for tag in tags if tag not in commands]
        self.suspects = (*instruments, *faults)
        self._loops, self._texts = loops, modes if protocol == "opcua" else ()  # on Modbus, a mode is its code
        self._units = units
        self._port = port
        self._reports = {
            "fault": ServedTag(f"{section}.Fault", "bool", writable=True),
            "state": ServedTag(f"{section}.State", "int", writable=True),
            "suspect": ServedTag(f"{section}.Suspect", "int", writable=True),
            "size": ServedTag(f"{section}.Size", "float", writable=True),
            "message": ServedTag(f"{section}.Message", "text", writable=True),
            "alarm_word": ServedTag(f"{section}.AlarmWord", "int", writable=True),
            "heartbeat": ServedTag(f"{section}.Heartbeat", "int", writable=True),
        }
        self._flags = {tag: ServedTag(f"{tag}.Fault", "bool", writable=True) for tag in self.suspects}
        self._health = {tag: ServedTag(f"{tag}.Health", "int", writable=True) for tag in instruments}
        served = [
            ServedTag(tag, "text" if tag in self._texts else "float", writable=False, unit=units.get(tag, ""))
            for tag in tags
        ]
        served += [*self._reports.values(), *self._flags.values(), *self._health.values()]
        seen = set()
        for tag in served:
            if tag.name in seen:
                raise InputError(f"Two served tags would be named '{tag.name}'. Rename the column or the section.")
            seen.add(tag.name)
        self.protocol = PROTOCOLS[protocol]
        self.server = self.protocol.server(served, port)

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        try:
            await self.server.start()
        except OSError as error:
            raise InputError(
                f"Cannot listen on port {self._port}: it is taken or barred. Give another --port."
            ) from error
        try:
            yield
        finally:
            await self.server.stop()

    async def publish(self, readings: Array) -> None:
        values = dict(zip(self.tags, readings.tolist(), strict=True))
        await self.server.publish(values | {tag: usual_words().get(values[tag], math.nan) for tag in self._texts})

    async def play(self, samples: Iterable[Array], interval_s: float, clock: Clock) -> None:
        """Shows each sample for `interval_s`, without drift. No sample is dropped when the machine cannot keep up."""
        origin = clock.now()
        for count, readings in enumerate(samples, start=1):
            await self.publish(readings)
            await clock.sleep_until(origin + count * interval_s)

    def config(self, ranges: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
        """`endpoints`, `tags`, any `loops` and the section's `write`, as a config file has them."""
        tags = {tag: self._point(tag) for tag in self.tags}
        for tag, entry in tags.items():
            if self._units.get(tag):
                entry["unit"] = self._units[tag]
            if tag in ranges:
                entry["range"] = list(ranges[tag])
        write: dict[str, object] = {key: self._point(tag.name) for key, tag in self._reports.items()}
        write["flags"] = {tag: self._point(flag.name) for tag, flag in self._flags.items()}
        write["health"] = {tag: self._point(health.name) for tag, health in self._health.items()}
        return {
            "endpoints": {ENDPOINT: self.server.endpoint()},
            "tags": tags,
            **({"loops": {each.name: loop_keys(each) for each in self._loops}} if self._loops else {}),
            "sections": {
                self.section: {
                    **({"loops": [each.name for each in self._loops]} if self._loops else {}),
                    "write": write,
                }
            },
        }

    def _point(self, name: str) -> dict[str, object]:
        return {"endpoint": ENDPOINT, **self.server.address(name)}
