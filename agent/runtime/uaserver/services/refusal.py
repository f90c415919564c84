"""How a service, or one operation of it, says no."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from asyncua import ua
from asyncua.ua.status_codes import StatusCodes

from agent.runtime.uaserver.nodes import status

MAX_OPERATIONS = 10_000  # in a request

Asked = TypeVar("Asked")
Result = TypeVar("Result")


class Refused(Exception):
    """`detail` is a filter's result, where there is one."""

    def __init__(self, code: int, detail: object = None) -> None:
        super().__init__(code)
        self.code, self.detail = code, detail


def operations(asked: Sequence[Asked] | None) -> Sequence[Asked]:
    if not asked:
        raise Refused(StatusCodes.BadNothingToDo)
    if len(asked) > MAX_OPERATIONS:
        raise Refused(StatusCodes.BadTooManyOperations)
    return asked


def results(
    asked: Sequence[Asked] | None, do: Callable[[Asked], Result], refused: Callable[[Refused], Result]
) -> list[Result]:
    """One operation's refusal leaves the others alone."""
    found = []
    for each in operations(asked):
        try:
            found.append(do(each))
        except Refused as refusal:
            found.append(refused(refusal))
    return found


def statuses(asked: Sequence[Asked] | None, do: Callable[[Asked], object]) -> list[ua.StatusCode]:
    def done(each: Asked) -> ua.StatusCode:
        do(each)
        return status(StatusCodes.Good)

    return results(asked, done, lambda refusal: status(refusal.code))
