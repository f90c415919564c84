import os
import subprocess
import sys

import pytest

from agent.runtime.outputs.log_sink import MOST_WAITING

PROGRAM = f"""
from agent.runtime.outputs.log_sink import LogSink
sink = LogSink()
for _ in range({2 * MOST_WAITING}):
    sink.info("x" * 100)
sink.close()
print(sink.lost)
"""


@pytest.mark.parametrize("trouble", ["reader gone", "reader stalled", "disk full"])
def test_a_log_that_cannot_be_written_costs_lines_and_no_more(trouble):
    reader, writer = os.pipe()
    if trouble == "reader gone":
        os.close(reader)
    with open("/dev/full", "w") as full:  # noqa: PTH123
        log = full if trouble == "disk full" else writer
        done = subprocess.run([sys.executable, "-c", PROGRAM], stdout=subprocess.PIPE, stderr=log, timeout=60)
    os.close(writer)
    if trouble != "reader gone":
        os.close(reader)
    assert done.returncode == 0
    assert int(done.stdout) > MOST_WAITING / 2
