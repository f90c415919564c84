"""A process that sends one message with Apprise. It takes JSON on standard input, and prints why it failed."""

import json
import logging
import os
import sys

from agent.host import lower_priority

_KINDS = {"raised": "warning", "changed": "warning", "blind": "failure", "cleared": "success", "watching": "success"}


class _Reasons(logging.Handler):
    """The library only logs why it fails, and gives the cause at the level of debugging."""

    def __init__(self) -> None:
        super().__init__()
        self.said: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno >= logging.WARNING or text.startswith("Socket Exception"):
            self.said.append(text)


def send(url: str, title: str, body: str, event: str) -> str:
    """Why it was not sent, or nothing."""
    import apprise

    log, reasons = logging.getLogger("apprise"), _Reasons()
    log.addHandler(reasons)
    log.setLevel(logging.DEBUG)
    asset = apprise.AppriseAsset(app_id="plantwatch", app_desc="plantwatch", async_mode=False, image_url_mask="")
    if not (services := apprise.Apprise(asset=asset)).add(url):
        return "Apprise cannot use this URL. Its manual gives the form for each service."
    if services.notify(body, title, _KINDS.get(event, "info"), body_format="text"):
        return ""
    return " ".join(dict.fromkeys(reasons.said)) or "it was not taken"


if __name__ == "__main__":
    lower_priority(os.getpid())
    trouble = send(**json.load(sys.stdin))
    sys.stdout.buffer.write(trouble.encode(errors="replace"))
    sys.exit(bool(trouble))
