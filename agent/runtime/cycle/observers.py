"""Whatever watches the cycle must not be able to stop it."""

from collections.abc import Callable, Iterable

import structlog

log = structlog.get_logger()


class Observers:
    """Calls observers. One that raises is logged, once until it works again, and stops nothing."""

    def __init__(self) -> None:
        self._failing: set[int] = set()

    def __call__(self, observers: Iterable[Callable[..., None]], *arguments: object) -> None:
        for observe in observers:
            try:
                observe(*arguments)
            except Exception:
                if id(observe) not in self._failing:
                    log.exception("observer failed")
                self._failing.add(id(observe))
            else:
                self._failing.discard(id(observe))
