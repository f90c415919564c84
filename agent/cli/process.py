"""The process of a long-running command: its log, garbage collection, and a clean stop on a signal."""

import asyncio
import contextlib
import gc
import logging
import sys
import warnings
from collections.abc import Coroutine, Iterator

import structlog
from structlog.typing import Processor

from agent.host import on_signal


class _LibraryLog(logging.Handler):
    """Passes the log records of asyncio and other libraries to structlog, so that the log keeps one format."""

    def emit(self, record: logging.LogRecord) -> None:
        structlog.get_logger().warning("library warning", text=record.getMessage(), exc_info=record.exc_info)


def configure_logging(level: int = logging.INFO, sink: object = None) -> None:
    """To standard error, directly or through a `sink`: readable on a terminal, otherwise one JSON object a line."""
    render: list[Processor] = (
        # Its own tracebacks would show each local variable, and so any password.
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr and sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso"), *render],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: sink or structlog.PrintLogger(sys.stderr),
    )
    logging.lastResort = _LibraryLog(logging.WARNING)
    warnings.showwarning = lambda message, *_: structlog.get_logger().warning("library warning", text=str(message))


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For building long-lived objects, which are then frozen: one collection over a large config takes a cycle."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def run_until_signalled(work: Coroutine[object, object, object]) -> None:
    """SIGTERM, Ctrl-C and Ctrl-Break cancel the work, and this returns when it has tidied up."""

    async def main() -> None:
        task = asyncio.create_task(work)
        for name in ("SIGTERM", "SIGINT", "SIGBREAK"):
            on_signal(name, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())
