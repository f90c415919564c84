"""The table of example plants. A plant's module is imported only when it is asked for."""

from collections.abc import Callable
from pkgutil import resolve_name

from plants.interface import Plant


def _lazy(maker: str) -> Callable[[], Plant]:
    return lambda: resolve_name(f"plants.{maker}")()


PLANTS = {
    "exchanger": _lazy("exchanger.plant:Exchanger"),
    "absorber": _lazy("absorber.plant:absorber"),
    "cstr": _lazy("cstr.plant:cstr"),
    "air-heater": _lazy("air_heater.plant:air_heater"),
    "two-tank": _lazy("two_tank.plant:series"),
    "two-tank-coupled": _lazy("two_tank.plant:coupled"),
    "two-phase-reactor": _lazy("two_phase_reactor.plant:two_phase_reactor"),
    "steam-generator": _lazy("steam_generator.plant:steam_generator"),
    "drum": _lazy("drum.plant:Drum"),
    "column": _lazy("column.plant:column"),
}
