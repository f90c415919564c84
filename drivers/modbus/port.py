"""The bytes of an RTU line: a serial port, or a socket to a gateway that passes them on unchanged."""

import asyncio
import contextlib
import os
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

from drivers.interface import LinkError
from drivers.libraries import link_error
from drivers.modbus.settings import SERIAL, ModbusSettings

if TYPE_CHECKING:
    import serial

_LOOP_WAITS_ON_PORTS = os.name == "posix"
_READ_TIMEOUT_S = 0.1  # how soon a reading thread sees that its port is closed


class Port(asyncio.Protocol):
    """Opened once. `users` are the links that keep it open, each with its unit id."""

    def __init__(self, on_data: Callable[[bytes], None], on_loss: Callable[["Port"], None]) -> None:
        self.users: dict[object, int] = {}
        self.closed = False
        self._on_data = on_data
        self._on_loss = on_loss
        self._transport: asyncio.BaseTransport | None = None
        self._serial: serial.Serial | None = None

    async def open(self, settings: ModbusSettings) -> None:
        loop = asyncio.get_running_loop()
        name, number = settings.line()
        if settings.scheme == SERIAL:
            self._serial = _open_serial(name, settings)
            if _LOOP_WAITS_ON_PORTS:
                self._transport, _ = await loop.connect_read_pipe(lambda: self, self._serial)
            else:
                threading.Thread(target=self._read_serial, args=(self._serial, loop), daemon=True).start()
            return
        try:
            async with asyncio.timeout(settings.timeout):
                self._transport, _ = await loop.create_connection(lambda: self, name, number)
        except (OSError, UnicodeError) as error:
            raise link_error(error, settings.timeout) from error

    def send(self, frame: bytes) -> None:
        if self.closed:
            raise LinkError("the connection is closed")
        if self._serial is None:
            cast(asyncio.Transport, self._transport).write(frame)
            return
        try:
            if _LOOP_WAITS_ON_PORTS:
                os.write(self._serial.fileno(), frame)  # on POSIX, pyserial's own write can block the event loop
            else:
                self._serial.write(frame)
        except OSError as error:
            self.close()
            raise LinkError("the serial port takes no data") from error

    def close(self) -> None:
        self.closed = True
        if self._transport:
            self._transport.close()
        if self._serial:
            self._serial.close()  # At once, so that its lock is free for the next opening.
        self._on_loss(self)

    def data_received(self, data: bytes) -> None:
        self._on_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close()

    def _read_serial(self, port: "serial.Serial", loop: asyncio.AbstractEventLoop) -> None:
        with contextlib.suppress(Exception):  # a port that is closed or unplugged during a read fails in many ways
            while not self.closed:
                if data := port.read(port.in_waiting or 1):
                    loop.call_soon_threadsafe(self._take_while_open, data)
        if not self.closed:
            loop.call_soon_threadsafe(self.close)

    def _take_while_open(self, data: bytes) -> None:
        if not self.closed:
            self._on_data(data)


def _open_serial(name: str, settings: ModbusSettings) -> "serial.Serial":
    try:
        import serial

        parity = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}[settings.parity]
        return serial.Serial(
            name, settings.baud, 8, parity, settings.stop_bits, timeout=_READ_TIMEOUT_S, write_timeout=0, exclusive=True
        )
    except Exception as error:  # pyserial lets termios errors and ValueError through.
        number = getattr(error, "errno", None)
        if isinstance(error.__context__, BlockingIOError):
            raise LinkError(f"{name} is in use by another program") from error
        reason = os.strerror(number).lower() if number else "it is no serial port, or refuses these settings"
        raise LinkError(f"cannot open {name}: {reason}") from error
