"""SIGHUP."""

import asyncio
import signal

from agent.host import on_signal
from agent.runtime.inputs.commands import Reload, Submit


class HangUp:
    """Make it early: it notes a signal that comes while the agent starts, which would otherwise end it."""

    def __init__(self) -> None:
        self._asked = asyncio.Event()
        if number := getattr(signal, "SIGHUP", None):
            signal.signal(number, lambda *_: self._asked.set())

    async def listen(self, submit: Submit) -> None:
        """Signals during a reload cause one more."""
        on_signal("SIGHUP", self._asked.set)
        while await self._asked.wait():
            self._asked.clear()
            await submit(Reload())
