"""What a value's registers would read under the keys that people most often get wrong."""

import contextlib
from typing import get_args

from drivers.casting import fit_to_type
from drivers.modbus.codec import RegisterDecoder, as_sent, to_cells
from drivers.modbus.settings import ModbusAddress, Order, ValueType


def other_readings(address: ModbusAddress, value: float) -> list[tuple[str, float]]:
    """Each with the keys that give it, the likeliest first."""
    if address.type in ("bool", "string"):
        return []
    others = []
    with contextlib.suppress(ValueError):
        cells = to_cells(address, fit_to_type((value - address.offset) / address.scale, address.type))
        same_width = [each for each in get_args(ValueType) if each[-2:] == address.type[-2:]]
        for kind in same_width:
            for order in get_args(Order) if address.width > 1 else ("ABCD", "BADC"):
                changes = {
                    key: new for key, new in {"type": kind, "order": order}.items() if getattr(address, key) != new
                }
                (raw,) = RegisterDecoder(address.address, [address.model_copy(update=changes)])(as_sent(cells))
                if changes:
                    keys = ", ".join(f"{key}: {new}" for key, new in changes.items())
                    others.append((keys, raw * address.scale + address.offset))
    others.sort(key=lambda each: (each[0].count(":"), "type" in each[0]))
    if "int" in address.type and not address.scaled:
        others += [(f"scale: {scale:g}", value * scale) for scale in (0.1, 0.01, 0.001)]
    return others
