"""A running agent's log output. A reader that has gone or stalled, or a full disk, loses lines and stops nothing."""

import os
import queue
import threading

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
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep_writing, name="log", daemon=True)
        self._thread.start()

    def msg(self, line: str) -> None:
        if self._lines.qsize() < MOST_WAITING:
            self._lines.put(line)
        else:
            self.lost += 1

    debug = info = warning = error = critical = exception = msg

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(LAST_LINES_S)

    def _keep_writing(self) -> None:
        while (line := self._lines.get()) is not None:
            data = f"{line}\n".encode(errors="replace")
            try:
                while data:
                    data = data[os.write(self._descriptor, data) :]
            except OSError:
                self.lost += 1
        os.close(self._descriptor)
