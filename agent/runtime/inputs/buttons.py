"""The operator's buttons: HMI tags that the agent only reads, on a schedule that no cycle waits for."""

import asyncio
from collections.abc import Sequence

import numpy as np

from agent.diagnosis.interface import Array
from agent.monitor.commands import Acknowledge, Shelve, Suspend
from agent.runtime.inputs.commands import Relearn, Submit
from agent.runtime.link.link import Link, ReadList
from drivers.interface import Address

POLL_S = 1.0
HMI = "hmi"
_PRESSES = {"acknowledge": Acknowledge, "shelve": Shelve, "relearn": Relearn}


class Buttons:
    """The command tags of one endpoint, each as (section, command, address).

    `suspend` is a switch, and follows each good reading. The others act on a rising edge, which takes two good
    readings in a row on one connection: a tag that a restarted PLC holds at 1 is not a press.
    """

    def __init__(self, link: Link, wired: Sequence[tuple[str, str, Address]], submit: Submit) -> None:
        self._link = link
        self._wired = wired
        self._submit: Submit | None = submit
        self.names = tuple(f"{section}.commands.{command}" for section, command, _ in wired)
        self._tags = ReadList(self.names, tuple(address for _, _, address in wired))
        self._switches = np.array([command == "suspend" for _, command, _ in wired])
        self._last = self._tags.blank()
        self._connection = 0
        self._waiting = False

    def poll(self) -> None:
        if not self._waiting:
            self._waiting = True
            self._link.read(self._tags).add_done_callback(self._answered)

    def close(self) -> None:
        """An answer that is still to come is not acted on."""
        self._submit = None

    def _answered(self, answer: asyncio.Future[Array]) -> None:
        self._waiting = False
        levels = np.sign(np.abs(answer.result()))
        last = self._last if self._connection == self._link.connections else self._tags.blank()
        self._last = levels
        self._connection = self._link.connections
        acting = np.where(self._switches, (levels != last) & ~np.isnan(levels), (last == 0) & (levels == 1))
        for index in np.flatnonzero(acting).tolist():
            section, command, _ = self._wired[index]
            if self._submit:
                press = _PRESSES.get(command)
                self._submit(press(section, HMI) if press else Suspend(section, HMI, bool(levels[index])))
