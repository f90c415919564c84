"""The soak's plant: simulated exchangers with seeded faults, on two servers behind proxies, and its config."""

import math
from dataclasses import dataclass, replace
from urllib.parse import urlsplit

import yaml

from agent.config.model_file import save_model
from agent.diagnosis.interface import Roles
from drivers.interface import ServedTag
from drivers.protocols import PROTOCOLS
from plants.catalogue import PLANTS
from plants.faults import Fault
from tests.peers.proxy import FaultProxy

EPOCH = 1_735_689_600.0
PERIOD_S = 10.0
TIMEOUT_S = 1.0
FAULT_TICKS = 120
SPARE = "spare"  # the section that reloads add and remove
SENSOR_FAULTS = (("TX110", "step", 2.0), ("FX124", "step", 0.03), ("TX172", "broken", 0.0), ("TX174", "step", -2.0))


@dataclass(frozen=True)
class Unit:
    """One exchanger. Several sections watch it, and the first of them writes `flags`."""

    name: str
    protocol: str
    faulty: str
    starts: tuple[int, ...]  # the tick at which each fault begins
    sections: tuple[str, ...]

    @property
    def flags(self):
        return f"{self.name}.Fault", f"{self.faulty}.Fault"


class Site:
    def __init__(self, folder, model, random, *, faulty, sound, ticks):
        """`faulty` and `sound` give the number of sections for each exchanger with faults, and without."""
        self.config = folder / "plantwatch.yaml"
        self.units, self.proxies = [], {}
        self._plant = PLANTS["exchanger"]()
        self._samples, self._servers, self._flag_readers, self._endpoints = {}, {}, {}, {}
        for index, copies in enumerate((*faulty, *sound)):
            name = f"u{index}"
            tag, kind, size = SENSOR_FAULTS[index % len(SENSOR_FAULTS)]
            slots = range(100 + index * 37 % 200, ticks - 300, 300) if index < len(faulty) else ()
            starts = [slot + random.randrange(40) for slot in slots]
            faults = [Fault(tag, kind, at * PERIOD_S, size, (at + FAULT_TICKS) * PERIOD_S) for at in starts]
            sections = tuple(f"{name}_{copy}" for copy in range(copies))
            unit = Unit(name, "modbus" if index % 5 else "opcua", f"{name}_{tag}", tuple(starts), sections)
            self.units.append(unit)
            self._samples[unit] = self._plant.simulate(faults, random.randrange(2**31), True)
            groups = (model.roles.outputs, model.roles.inputs, model.roles.controlled)
            roles = Roles(*(tuple(f"{name}_{each}" for each in group) for group in groups))
            designs = {method: replace(design, roles=roles) for method, design in model.designs.items()}
            save_model(folder / f"{name}.json", replace(model, roles=roles, units={}, designs=designs))

    async def start(self, stack):
        for name in sorted({unit.protocol for unit in self.units}):
            wire = PROTOCOLS[name]
            units = [unit for unit in self.units if unit.protocol == name]
            flags = [flag for unit in units for flag in unit.flags]
            served = [ServedTag(tag, "float", writable=False) for unit in units for tag in self._tags(unit)]
            server = self._servers[name] = wire.server(served + [ServedTag(f, "bool", writable=True) for f in flags], 0)
            await server.start()
            stack.push_async_callback(server.stop)
            keys = server.endpoint()
            reader = wire.client(wire.settings(**keys, timeout=30.0))
            stack.push_async_callback(reader.close)
            await reader.connect()
            self._flag_readers[reader] = flags, tuple(wire.address(**server.address(flag)) for flag in flags)
            port = urlsplit(keys["url"]).port
            proxy = self.proxies[name] = await stack.enter_async_context(FaultProxy(port, 1.5 * TIMEOUT_S))
            self._endpoints[name] = keys | {"url": keys["url"].replace(f":{port}", f":{proxy.port}")}

    def configure(self, *, spare, broken=False):
        tags, sections = {}, {}
        for unit in self.units:
            for tag, plain in self._tags(unit).items():
                tags[tag] = self._point(unit, tag) | {"range": list(self._plant.ranges[plain])}
            sections |= {section: {"model": f"{unit.name}.json"} for section in unit.sections}
            fault, flag = (self._point(unit, each) for each in unit.flags)
            sections[unit.sections[0]]["write"] = {"fault": fault, "flags": {unit.faulty: flag}}
        if spare or broken:
            sections[SPARE] = {"modle" if broken else "model": f"{self.units[-1].name}.json"}
        endpoints = {name: keys | {"timeout": f"{TIMEOUT_S}s"} for name, keys in self._endpoints.items()}
        draft = self.config.with_suffix(".new")
        draft.write_text(yaml.safe_dump({"version": 1, "endpoints": endpoints, "tags": tags, "sections": sections}))
        draft.replace(self.config)

    async def publish_next(self):
        for unit, samples in self._samples.items():
            await self._servers[unit.protocol].publish(dict(zip(self._tags(unit), next(samples).tolist(), strict=True)))

    async def raised_flags(self):
        """As a second client reads them, past the proxies."""
        raised = set()
        for reader, (names, addresses) in self._flag_readers.items():
            values = (await reader.read(addresses)).values.tolist()
            assert all(map(math.isfinite, values))
            raised.update(name for name, value in zip(names, values, strict=True) if value)
        return raised

    def _tags(self, unit):
        return {f"{unit.name}_{tag}": tag for tag in (*self._plant.outputs, *self._plant.inputs)}

    def _point(self, unit, name):
        return {"endpoint": unit.protocol, **self._servers[unit.protocol].address(name)}
