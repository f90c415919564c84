import json
import subprocess
import sys

PROGRAM = """
import logging, warnings
from agent.cli.process import configure_logging
configure_logging()
logging.getLogger("asyncio").error("a task was %s", "lost")
warnings.warn("overflow", RuntimeWarning)
"""


def test_what_libraries_say_is_logged_as_json_too():
    lines = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stderr
    assert [json.loads(line)["text"] for line in lines.splitlines()] == ["a task was lost", "overflow"]
