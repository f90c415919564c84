"""The buttons that a person is offered, and the forms behind them. `actions` takes what they send."""

from agent.config.sections import SHELVE_LIMITS_S
from agent.durations import DAY_S, format_duration
from agent.monitor.events import ANNUNCIATED, AWAITING, AlarmState
from agent.monitor.findings import Finding, Outcome, out_of_service, outcomes_for
from agent.monitor.incidents import Incident
from agent.runtime.web.screens.blocks import Button, Field
from agent.runtime.web.screens.scene import Scene
from agent.wording import acting as words

LOG_IN = Button(
    "log-in",
    words.BUTTONS["log-in"],
    title=words.BUTTONS["log-in"],
    fields=[Field(name, words.FIELDS[name]) for name in ("name", "password")],
)


def log_out(user: str) -> Button:
    return Button("log-out", words.BUTTONS["log-out"].format(user=user))


def for_incident(scene: Scene, incident: Incident) -> list[Button]:
    first, states = incident[0], {each.state for each in incident}
    offered, given = [], {"alarm": first.id}
    if "operator" in scene.roles:
        if states.intersection(AWAITING):
            offered.append(Button("acknowledge", words.BUTTONS["acknowledge"], given))
        if first.active and states.intersection(ANNUNCIATED):
            usual_s = scene.section(first.section).shelve_s
            shelves = sorted({3600, usual_s, DAY_S, SHELVE_LIMITS_S[1]})
            choices = [(format_duration(each), words.shelf(each), "") for each in shelves]
            field = Field("duration", words.FIELDS["duration"], choices=choices, chosen=format_duration(usual_s))
            title = words.SHELVE_TITLE.format(name=first.subject or first.section)
            offered.append(Button("shelve", words.BUTTONS["shelve"], given, title, words.SHELVE_TEXT, [field]))
        if AlarmState.SHELVED in states:
            offered.append(Button("unshelve", words.BUTTONS["unshelve"], given))
    return offered + (finding(scene, first.section, first.subject) if first.subject or first.active else [])


def finding(scene: Scene, section: str, tag: str) -> list[Button]:
    """On the tag, or without one on the section's upset."""
    if "technician" not in scene.roles:
        return []
    outcomes, errors = [Outcome.PROCESS_CHANGED], []
    if tag:
        lost = tag in out_of_service(each.finding for each in scene.site.findings_of(section))
        pointless = (Outcome.OUT_OF_SERVICE, Outcome.SENSOR_RIGHT) if lost else (Outcome.IN_SERVICE,)
        outcomes = [each for each in outcomes_for(tag, [scene.section(section)]) if each not in pointless]
        errors = [
            Field(name, words.FIELDS[name], words.error_hint(when, scene.unit(section, tag)))
            for name, when in (("as_found", "before"), ("as_left", "after"))
        ]
    choice = Field("outcome", words.FIELDS["outcome"], choices=[(each, *words.OUTCOMES[each]) for each in outcomes])
    fields = [choice, *errors, Field("note", words.FIELDS["note"], words.NOTE_HINT)]
    title, given = words.FINDING_TITLE.format(name=tag or section), {"section": section, "tag": tag}
    return [Button("finding", words.BUTTONS["finding"], given, title, fields=fields)]


def withdraw(scene: Scene, entered: Finding, said: str) -> list[Button]:
    if "technician" not in scene.roles or not scene.user or entered.by != scene.user or entered.withdrawn is not None:
        return []
    text = words.WITHDRAW_TEXT.format(finding=said)
    return [Button("withdraw", words.BUTTONS["withdraw"], {"finding": entered.id}, words.WITHDRAW_TITLE, text)]
