"""Kernels give the same verdicts compiled or not, and a large site compiles them before its first cycle."""

import os
import subprocess
import sys
from itertools import count, islice
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from agent import compiled
from agent.config.model_file import save_model
from plants.catalogue import PLANTS
from plants.faults import parse_fault

PROGRAM = """
import sys
from pathlib import Path
import numpy as np
from agent.config.model_file import load_model
from agent.config.schema import Section
from agent import compiled
from agent.monitor.pipeline import Pipeline
from agent.cli.compiling import prepare_for

section = Section("s", 10, "kalman", Path(), load_model(Path("model.json")))
compiled.compile_only_when_asked()
prepare_for([section] * int(sys.argv[1]))
compiled._COMPILER.compiled = lambda function: sys.exit(f"{function.__name__} was compiled late")
pipeline = Pipeline([section], {})
for row in np.load("readings.npy"):
    shown = pipeline.step(row[None])
    print(shown.state[0], [(each.suspects, f"{each.size:.4g}") for each in shown.diagnoses.get(0, ())])
print("numba" in sys.modules)
"""


def test_a_small_site_interprets_and_a_large_one_compiles_ahead_with_the_same_verdicts(exchanger_model, tmp_path):
    faults = [parse_fault("TX174:step:2@1500"), parse_fault("TX110:step:-3@4000")]
    readings = np.array(list(islice(PLANTS["exchanger"]().simulate(faults, 1, True), 600)))
    readings[300:330, 1] = np.nan
    np.save(tmp_path / "readings.npy", readings)
    save_model(tmp_path / "model.json", exchanger_model)

    def verdicts(sections):
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-c", PROGRAM, str(sections)]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    small, large = verdicts(1), verdicts(1000)
    assert (small.pop(), large.pop()) == ("False", "True")
    assert small == large
    assert "TX174" in small[280]


def test_interpreted_kernels_are_compiled_once_they_have_cost_a_second(monkeypatch):
    clock = count(step=0.3)
    monkeypatch.setattr(compiled, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    monkeypatch.setattr(compiled, "_COMPILER", compiled._Compiler())
    compiled._COMPILER.compiled = lambda function: lambda value: "compiled"

    @compiled.kernel
    def double(value):
        return 2 * value

    assert [double(value) for value in range(6)] == [0, 2, 4, 6, "compiled", "compiled"]


def test_kept_code_that_a_power_cut_has_emptied_is_compiled_again(tmp_path):
    (tmp_path / "loop.py").write_text(
        "from agent.compiled import compile_kernels, kernel\n"
        "@kernel\ndef double(value):\n    return 2 * value\n"
        "compile_kernels()\nprint(double(4))\n"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "NUMBA_CACHE_DIR": str(tmp_path / "kept")}
    for _ in range(2):
        done = subprocess.run([sys.executable, "loop.py"], cwd=tmp_path, env=environment, capture_output=True)
        assert done.stdout.strip() == b"8", done.stderr
        assert [os.truncate(each, 0) for each in tmp_path.rglob("*.nb?")]
