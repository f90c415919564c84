"""Says what came back in place of an answer, and what to do about it."""

from drivers.modbus.adapter import rtu_checksum
from drivers.modbus.settings import RTU_OVER_TCP, TCP
from drivers.modbus.unit_link import reply_size

RUN_TOGETHER = "a reply has the wrong length, and runs into the next: check the device or gateway"
_SHORTEST_RTU_REPLY = 5  # bytes
_SHOWN_BYTES = 16


def other_unit(asked: int, replied: int, *, also_polled: bool) -> str:
    cure = f"check `unit`, or if the device always answers so, set `workarounds: {{reply_unit: {replied}}}`"
    if also_polled:
        cure = "both are polled at this address, so check `unit` and the gateway's routing and timeout"
    return f"unit {asked} was asked, and the reply came from unit {replied}: {cure}"


def other_transaction(asked: int, replied: int) -> str:
    return (
        f"the reply has transaction id {replied} instead of {asked}, so it may be another request's: "
        f"update the device's firmware, or set it to pass RTU frames and use {RTU_OVER_TCP}://"
    )


def other_length(unit: int, announced: int, needed: int) -> str:
    return (
        f"the header of unit {unit}'s reply gives the length {announced}, and its content needs {needed}: "
        "if the device always miscounts, set `workarounds: {ignore_length: true}`"
    )


def no_tcp_frame(received: bytes) -> str:
    return (
        f"the reply is not valid Modbus TCP ({_in_hex(received)}): "
        f"check the port, and use {RTU_OVER_TCP}:// for a gateway that passes RTU frames"
    )


def cut_short(received: bytes) -> str:
    return f"the reply is short of its full length ({_in_hex(received)}): check the device or gateway"


def on_rtu_line(sent: bytes, heard: bytes) -> str:
    """`heard` is all that followed the frame `sent`, and answered no request."""
    if heard.startswith(sent):
        return "the request itself came back: switch off the adapter's echo"
    # Noise may come first, as the line's driver switches on.
    tails = (heard[start:] for start in range(len(heard) - _SHORTEST_RTU_REPLY + 1))
    frame = next((each for each in tails if rtu_checksum(each[:-2]) == each[-2:]), None)
    if frame is None:
        return (
            f"a reply of length {len(heard)} fails its checksum ({_in_hex(heard)}): check the baud rate, parity and "
            f"wiring, that no two devices have one unit id, and that the device does not want {TCP}://"
        )
    if frame[0] != sent[0]:
        return (
            f"unit {sent[0]} was asked, and the reply came from unit {frame[0]}: "
            "check `unit`, and that the line has no other master"
        )
    if (function := frame[1] & 0x7F) != sent[1]:
        return f"the reply is to a different request: function {function} instead of {sent[1]}"
    return (
        f"the reply has the length {len(frame) - 3}, and its content needs {reply_size(frame[1:])} "
        f"({_in_hex(frame)}): update the device's firmware"
    )


def _in_hex(data: bytes) -> str:
    return data[:_SHOWN_BYTES].hex(" ") + " ..." * (len(data) > _SHOWN_BYTES)
