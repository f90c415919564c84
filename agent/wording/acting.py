"""The status page's buttons and forms, and its answers to them. Braces are for `str.format`."""

import shlex

from agent.wording.formats import span

BUTTONS = {
    "acknowledge": "Acknowledge",
    "shelve": "Shelve",
    "unshelve": "Unshelve",
    "finding": "Enter a finding",
    "withdraw": "Withdraw",
    "log-in": "Log in",
    "log-out": "Log out {user}",
}
FIELDS = {
    "name": "Name",
    "password": "Password",
    "duration": "For",
    "outcome": "What was found",
    "as_found": "As found",
    "as_left": "As left",
    "note": "Note",
}
OUTCOMES = {  # a label, and what follows
    "corrected": (
        "Corrected",
        "It was calibrated or repaired. Its alarm ends, and returns if the error is still there.",
    ),
    "replaced": ("Replaced", "The same, with a new instrument."),
    "sensor-right": ("Found right", "Only after a check in the field: its present disagreement becomes normal."),
    "process-changed": ("Process changed", "The change is for good. The present running becomes normal."),
    "out-of-service": ("Out of service", "It is no longer checked. Others that rely on it may not be either."),
    "in-service": ("Back in service", "It is checked again."),
}
DONE = {
    "acknowledge": "The alarm is acknowledged.",
    "shelve": "The alarm is shelved.",
    "unshelve": "The alarm is off the shelf.",
    "finding": "The finding is on record.",
    "withdraw": "The finding is withdrawn.",
}
SHELVE_TITLE, SHELVE_TEXT = "Shelve the alarm on {name}", "It is silent for that time. Its flag stays up."
FINDING_TITLE = "Finding on {name}"
WITHDRAW_TITLE, WITHDRAW_TEXT = "Withdraw the finding", "{finding} All that followed from it is undone."
NOTE_HINT = "Such as the work order's number. Optional."
READ_ONLY = "Read-only"

NO_USERS = "This page is read-only, since the config names no `metrics.users`."
NOT_PRIVATE = "This page is read-only here. From a network it takes input only with `metrics.tls` or `trusted_proxy`."
NOT_PROXIED = "This page is read-only here. It takes input only through its `metrics.trusted_proxy`."
WRONG_HOST = "This page is read-only under this name. Use the address in `metrics.public_url`, or set that."
WRONG_ORIGIN = "This page is read-only at this address. Behind a proxy, set `metrics.public_url` and `trusted_proxy`."
NOT_JSON = "Send application/json."
NOT_A_FORM = "This is not one of the page's forms. Reload the page."
TOO_OFTEN = "That is too many tries. Wait a minute."
WRONG_PASSWORD = "The name or the password is wrong."
LOG_IN_FIRST = "Log in first."
LACKS_ROLE = "This needs the role `{role}`, which {user} does not have."
ALARM_CHANGED = "Nothing was done, since the alarm has changed or gone."
NOT_WATCHED = "This agent does not watch that."
NO_OUTCOME = "Choose what was found."
ENTERED_ALREADY = "This form had been entered already, and that finding stands as it was."
NO_FINDING = "No such finding is in force."
NOT_OWN = "Only its author can withdraw a finding here. Use `plantwatch finding CONFIG --withdraw ID`."
NO_ANSWER = "The agent is busy, and may still do this. Look at the history before you try again."
NOT_STORED = "The finding was not entered, since the agent cannot write to its state folder."


def error_hint(when: str, unit: str) -> str:
    return f"Reading less truth {when} the work{f', in {unit}' if unit else ''}. Optional."


def shelf(seconds: float) -> str:
    return {60: "1 minute", 3600: "1 hour", 86_400: "1 day"}.get(round(seconds)) or span(seconds)


def how_to_acknowledge(name: str, *, on_hmi: bool) -> str:
    hmi = "press Acknowledge on the HMI, or " * on_hmi
    return f"To acknowledge, {hmi}run: plantwatch acknowledge CONFIG {shlex.quote(name)}"


def how_to_enter(name: str, *, upset: bool) -> str:
    when, outcome = ("If the change is for good", "process-changed") if upset else ("Once it is corrected", "corrected")
    return f"{when}, run: plantwatch finding CONFIG {shlex.quote(name)} --outcome {outcome}"
