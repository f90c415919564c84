"""Whatever watches the cycle must not be able to stop it."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator

import structlog

log = structlog.get_logger()


class Observers:
    """One that raises is logged, once until it works again, and stops nothing."""

    def __init__(self) -> None:
        self.failing: set[Hashable] = set()

    def __call__(self, observers: Iterable[Callable[..., None]], *arguments: object) -> None:
        for observe in observers:
            with self.contained(id(observe)):
                observe(*arguments)

    def retry(self, observers: Iterable[Callable[[], None]]) -> None:
        """For those that no later cycle would call again."""
        self([observe for observe in observers if id(observe) in self.failing])

    @contextlib.contextmanager
    def contained(self, part: Hashable) -> Iterator[None]:
        try:
            yield
        except Exception:
            if part not in self.failing:
                log.exception("observer failed")
            self.failing.add(part)
        else:
            self.failing.discard(part)
