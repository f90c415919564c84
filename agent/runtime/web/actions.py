"""What people do from the page. Each action becomes commands to the monitor, in the name of whoever is logged in."""

import asyncio
import contextlib
import json
import re
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from http import HTTPStatus
from typing import Any, TypeVar

from agent.config.sections import parse_shelf
from agent.errors import InputError
from agent.monitor.commands import Acknowledge, AlarmCommand, Shelve, Unshelve
from agent.monitor.events import Event
from agent.monitor.findings import Finding, Outcome, outcomes_for, parse_error, parse_note
from agent.runtime.feed import Feed
from agent.runtime.inputs.commands import AgentCommand, EnterFinding, Submit
from agent.runtime.web.access import Access
from agent.runtime.web.messages import RefusalError, Request, Response, Route, as_json
from agent.wording import acting as words

PATIENCE_S = 15.0
_KEPT_EVENTS = 100

Form = Mapping[str, str]  # a field that was not sent is empty
T = TypeVar("T")


class Actions:
    """They run on the listener's loop, and hand their commands to the agent's `loop`."""

    def __init__(self, feed: Feed, access: Access, submit: Submit, loop: asyncio.AbstractEventLoop) -> None:
        self._feed, self._access, self._submit, self._loop = feed, access, submit, loop
        self._events: deque[Event] = deque(maxlen=_KEPT_EVENTS)
        feed.follow(self._events.append)

    def routes(self) -> dict[str, Route]:
        actions: dict[str, Callable[[Request, Form], Awaitable[Form]]] = {
            "log-in": self._log_in,
            "log-out": self._log_out,
            "acknowledge": partial(self._command, Acknowledge),
            "shelve": partial(self._command, Shelve),
            "unshelve": partial(self._command, Unshelve),
            "finding": self._finding,
            "withdraw": self._withdraw,
        }
        return {f"/page/{name}": Route(partial(self._take, each), acts=True) for name, each in actions.items()}

    async def _take(self, action: Callable[[Request, Form], Awaitable[Form]], request: Request) -> Response:
        self._access.admit(request)
        return as_json(await action(request, _form(request.body)))

    async def _log_in(self, request: Request, form: Form) -> Form:
        return {"session": await self._access.log_in(request, form["name"], form["password"])}

    async def _log_out(self, request: Request, _: Form) -> Form:
        self._access.log_out(request)
        return {"session": ""}

    async def _command(self, kind: type[AlarmCommand], request: Request, form: Form) -> Form:
        """For each alarm of the incident."""
        by, incidents = self._access.actor(request, "operator"), self._feed.snapshot.incidents
        details: dict[str, Any] = {"duration_s": _field(form, "duration", parse_shelf)} if kind is Shelve else {}
        incident = next((each for each in incidents if form["alarm"] in (alarm.id for alarm in each)), ())
        if not await self._tell([kind(each.section, by, each.id, **details) for each in incident]):
            raise RefusalError(HTTPStatus.CONFLICT, words.ALARM_CHANGED)
        return {"said": words.DONE[kind.__name__.lower()]}

    async def _finding(self, request: Request, form: Form) -> Form:
        """The form brings the finding's id, so that sending it twice enters it once."""
        by, site, tag = self._access.actor(request, "technician"), self._feed.snapshot, form["tag"]
        section = "" if tag else form["section"]
        if not re.fullmatch("[0-9a-f]{12}", form["id"]):
            raise RefusalError(HTTPStatus.BAD_REQUEST, words.NOT_A_FORM)
        possible = outcomes_for(tag, site.sections) if tag else (Outcome.PROCESS_CHANGED,) * (section in site.places)
        if not possible:
            raise RefusalError(HTTPStatus.NOT_FOUND, words.NOT_WATCHED)
        if form["outcome"] not in possible:
            raise RefusalError(HTTPStatus.BAD_REQUEST, words.NO_OUTCOME)
        found, left = (_field(form, key, parse_error) if form[key].strip() else None for key in ("as_found", "as_left"))
        now, note = self._feed.status().wall, _field(form, "note", parse_note)
        finding = Finding(form["id"], now, now, section, tag, Outcome(form["outcome"]), found, left, by, note)
        if not await self._tell([EnterFinding(finding)]):
            return {"said": words.ENTERED_ALREADY}
        own = (each for each in self._events.copy() if (each.finding, each.name) == (finding.id, "finding"))
        effects = dict.fromkeys(each.note.partition(" Note: ")[0] for each in own)
        return {"said": " ".join([words.DONE["finding"], *effects])}

    async def _withdraw(self, request: Request, form: Form) -> Form:
        """Only one's own, since the journal names a withdrawal by the finding's author."""
        by, site = self._access.actor(request, "technician"), self._feed.snapshot
        known = (each.finding for name in site.places for each in site.findings_of(name))
        if (finding := next((each for each in known if each.id == form["finding"]), None)) is None:
            raise RefusalError(HTTPStatus.NOT_FOUND, words.NO_FINDING)
        if finding.by != by:
            raise RefusalError(HTTPStatus.FORBIDDEN, words.NOT_OWN)
        await self._tell([EnterFinding(replace(finding, withdrawn=self._feed.status().wall))])
        return {"said": words.DONE["withdraw"]}

    async def _tell(self, commands: Sequence[AgentCommand]) -> bool:
        """Whether they changed anything. They are obeyed even if the client leaves."""

        async def obey() -> list[bool]:
            return await asyncio.shield(asyncio.gather(*map(self._submit, commands)))

        try:
            async with asyncio.timeout(PATIENCE_S):
                return any(await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(obey(), self._loop)))
        except TimeoutError:
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, words.NO_ANSWER) from None
        except InputError:
            raise RefusalError(HTTPStatus.INSUFFICIENT_STORAGE, words.NOT_STORED) from None


def _form(body: bytes) -> Form:
    with contextlib.suppress(ValueError, RecursionError):
        fields = json.loads(body)
        if isinstance(fields, dict) and all(isinstance(each, str) for each in fields.values()):
            return defaultdict(str, fields)
    raise RefusalError(HTTPStatus.BAD_REQUEST, words.NOT_A_FORM)


def _field(form: Form, name: str, parse: Callable[[str], T]) -> T:
    try:
        return parse(form[name])
    except ValueError as error:
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"{words.FIELDS[name]}: {error}.") from None
