"""A running agent's log output. A reader that has gone or stalled, or a full disk, loses lines and stops nothing."""

import os

from agent.runtime.worker import Worker

MOST_WAITING = 10_000  # lines
LAST_LINES_S = 2.0
_STANDARD_ERROR = 2


class LogSink:
    """A structlog logger that writes to standard error from a thread of its own."""

    def __init__(self) -> None:
        self.lost = 0
        try:
            self._descriptor = os.dup(_STANDARD_ERROR)
        except OSError:  # it is closed, and its number must not go to a socket
            self._descriptor = os.open(os.devnull, os.O_WRONLY)
        self._worker = Worker("log")

    def msg(self, line: str) -> None:
        if len(self._worker.jobs) < MOST_WAITING:
            self._worker.submit(lambda: self._write(f"{line}\n".encode(errors="replace")))
        else:
            self.lost += 1

    debug = info = warning = error = critical = exception = msg

    def close(self) -> None:
        self._worker.finish(lambda: os.close(self._descriptor), LAST_LINES_S)

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[os.write(self._descriptor, data) :]
        except OSError:
            self.lost += 1
