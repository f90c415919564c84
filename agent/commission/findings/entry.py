"""Leaves findings where the agents that they concern will read them, and says what those made of them."""

import contextlib
import time
from collections.abc import Callable, Iterable, Sequence

from agent.config.schema import Config
from agent.errors import InputError
from agent.monitor.findings import REPAIRS, SERVICE, Finding, by_section, out_of_service
from agent.monitor.site import Monitor
from agent.runtime.store.findings_file import add_findings
from agent.runtime.store.journal_file import Row, read_journal
from agent.runtime.store.shard_note import noted_shard
from agent.wording.formats import listing

ANSWER_S = 3.0  # a running agent looks every second
_LOOK_EVERY_S = 0.05


class Entry:
    def __init__(self, config: Config, findings: Sequence[Finding], tell: Callable[[str], None]) -> None:
        self._config, self._findings, self._tell = config, findings, tell
        self._sections = {section.name: section for section, _ in by_section(findings, config.sections.values())}
        shard = noted_shard(config.state_dir)
        owners = shard.owners(config) if shard.count > 1 else {}
        self._elsewhere = {
            name: owners[name] for name in self._sections if owners.get(name, shard.index) != shard.index
        }
        self._latest: int | None = None  # the journal's sequence number, if there is a journal
        with contextlib.suppress(InputError):
            self._latest = max((row["sequence"] for row in read_journal(config.state_dir, last=1)), default=0)

    def write(self) -> None:
        """To the state folder. For another shard's sections, also to the folder that all shards read."""
        config = self._config
        if self._elsewhere and config.site_dir and config.site_dir != config.state_dir:
            try:
                add_findings(config.site_dir, self._findings)
            except InputError as error:
                where = listing([f"{name} (shard {index})" for name, index in self._elsewhere.items()])
                lack = f"It does not reach {where}, since {config.site_dir} cannot be written. Enter it there"
                if self._elsewhere.keys() == self._sections.keys():
                    raise InputError(f"{lack}.") from error
                self._tell(f"{lack} too.")
        if self._findings:
            add_findings(config.state_dir, self._findings)

    def report(self, every: Iterable[Finding]) -> None:
        """Of a single finding. `every` includes it."""
        (finding,), lost = self._findings, out_of_service(every)
        answers = self._answers(finding)
        for name, row in answers.items():
            self._tell(f"{name}: {row['message']}")
        if waiting := [each for name, each in self._sections.items() if name not in answers]:
            names = listing([each.name for each in waiting])
            self._tell(f"It is on record. The agent that watches {names} takes it up within seconds, or as it starts.")
        for section in waiting if finding.outcome in SERVICE else ():
            if own := lost.intersection((*section.columns, *section.model.roles.valves)):
                with contextlib.suppress(InputError):  # it may not be calibrated yet
                    (group,) = Monitor.of([section], self._config.tags).groups
                    self._tell(f"{section.name}, without {listing(sorted(own))}: {group.answers.cover(0, own)}")
        if finding.outcome in REPAIRS and finding.tag in lost:
            self._tell(f"{finding.tag} is still out of service. Enter `in-service` to have it watched again.")

    def _answers(self, finding: Finding) -> dict[str, Row]:
        ends, event = time.monotonic() + ANSWER_S, "finding" if finding.withdrawn is None else "retract"
        answers: dict[str, Row] = {}
        while self._latest is not None and self._sections.keys() - self._elsewhere.keys() - answers.keys():
            if time.monotonic() > ends:
                break
            time.sleep(_LOOK_EVERY_S)
            with contextlib.suppress(InputError):
                rows = read_journal(self._config.state_dir, after=self._latest)
                answers = {
                    row["section"]: row for row in rows if (row.get("finding"), row["event"]) == (finding.id, event)
                }
        return answers
