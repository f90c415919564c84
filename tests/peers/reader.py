"""A reader of the status page, who follows every link."""

import asyncio
import json
import re
import urllib.request

from agent.runtime.web.routes import Served, serving_web

DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


async def read_page(agent):
    """Every screen of a running agent, by its address."""
    served = Served(agent.feed, agent.submit, lambda: agent.assembly.config, lambda: 0, None)
    with serving_web(served, ("127.0.0.1", 0), "") as port:
        return await asyncio.to_thread(screens_at, port)


def screens_at(port):
    found, waiting = {}, {"#"}
    while waiting:
        with DIRECT.open(f"http://127.0.0.1:{port}/page/screen?{(place := waiting.pop())[1:]}", timeout=30) as answer:
            text = answer.read().decode()
        found[place] = json.loads(text)["screen"]
        assert found[place]["kind"] != "missing", place
        assert not re.search(r"\b(nan|inf|None)\b(?! on record)", text), text
        waiting |= set(re.findall(r'"to":"(#[^"]*)"', text)) - found.keys()
    return found


def rows_of(screen, key):
    return next(each["rows"] for each in screen["panels"] if each["key"] == key)
