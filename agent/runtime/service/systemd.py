"""The service manager's notification protocol, sd_notify(3). Without NOTIFY_SOCKET it does nothing."""

import asyncio
import os
import socket
import sys
import time
from collections.abc import Callable, Mapping

import structlog

FEEDS_PER_TIMEOUT = 4

log = structlog.get_logger()


class Systemd:
    def __init__(self, environment: Mapping[str, str]) -> None:
        address = environment.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        timeout_us = environment.get("WATCHDOG_USEC", "")
        ours = environment.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._timeout_s = int(timeout_us) / 1e6 if ours and timeout_us.isdecimal() else 0.0
        self._failing = False

    def send(self, *lines: str) -> None:
        if sys.platform == "win32" or not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto("\n".join(lines).encode(), self._address)
        except OSError as error:
            if not self._failing:
                log.warning("systemd not notified", reason=str(error))
            self._failing = True
        else:
            self._failing = False

    def reloading(self) -> None:
        self.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    async def feed_watchdog(self, stalled: Callable[[], bool]) -> None:
        """Asks whether cycles are on time, and does not wait for one: a period may outlast the watchdog."""
        while self._timeout_s:
            if not stalled():
                self.send("WATCHDOG=1")
            await asyncio.sleep(self._timeout_s / FEEDS_PER_TIMEOUT)
