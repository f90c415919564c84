"""Whatever watches the cycle must not be able to stop it."""

import contextlib
from collections.abc import Callable, Hashable, Iterable, Iterator

import structlog

log = structlog.get_logger()


class Observers:
    """Calls observers. One that raises stops nothing, and is logged once until it works again."""

    def __init__(self) -> None:
        self.failing: set[Hashable] = set()

    def __call__(self, observers: Iterable[Callable[..., None]], *arguments: object) -> None:
        for observe in observers:
            with self.contained(id(observe)):
                observe(*arguments)

    def retry(self, observers: Iterable[Callable[[], None]]) -> None:
        """Calls the failing ones again. It is for observers that no later cycle would call."""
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
