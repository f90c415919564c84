"""Runs the tutorial's own commands, as a reader would, with only the port changed."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"
PATIENCE_S = 180


def raised(listing):
    return {line.split(":")[0].strip(' "') for line in listing.splitlines() if re.search(r"#.*\btrue\b", line, re.I)}


def test_the_tutorial_raises_the_right_flag_on_the_server_and_relearns(tmp_path):
    *steps, last, relearn, undo = re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.S)
    shutil.copy(DOCS / "messy_export.py", tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    terminal = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}

    def typed(block):
        done = subprocess.run(["sh", "-ec", block], capture_output=True, timeout=PATIENCE_S, **terminal)
        assert done.returncode == 0, block + done.stdout + done.stderr
        return done.stdout

    with contextlib.ExitStack() as stack:

        def left_running(block, **streams):
            process = stack.enter_context(subprocess.Popen(["sh", "-c", f"exec {block}"], **terminal, **streams))
            stack.callback(process.kill)
            return process

        port, printed = "4840", {}
        for step in steps:
            command = step.replace("4840", port)
            if "--port 4840" in step:
                plc = left_running(step.replace("4840", "0"), stdout=subprocess.PIPE)
                port = next(found[1] for line in plc.stdout if (found := re.search(r"127\.0\.0\.1:(\d+)", line)))
            elif step.startswith("plantwatch run"):
                assert not raised(typed(last))
                agent = left_running(command)
            else:
                printed[re.search(r"plantwatch (\w+)", step)[1]] = typed(command)

        assert "2025-03-17" in printed["inspect"]
        assert re.search(r"06:06:0.*TX110", printed["replay"])
        assert "TX110" in (tmp_path / "incident.html").read_text()
        for node in re.findall(r'"nsu=.*?"', (tmp_path / "site/live.yaml").read_text()):
            assert node in printed["browse"]
        assert "Every tag reads well" in printed["check"]

        deadline = time.monotonic() + PATIENCE_S
        while len(flags := raised(typed(last))) < 2 and agent.poll() is None and time.monotonic() < deadline:
            time.sleep(1)
        assert flags == {"TX110.Fault", "exchanger.Fault"}
        for process in (agent, plc):
            process.terminate()
            assert process.wait(PATIENCE_S) == 0

    relearned = typed(relearn)
    assert "looks like an instrument fault" in relearned
    assert "No alarms" in relearned
    typed(undo)
    undone = typed(relearn.splitlines()[-1])
    assert "TX110" in undone
    assert "No alarms" not in undone
