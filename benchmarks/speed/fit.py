"""Time and peak memory of `plantwatch fit` on six tags. Run from the checkout: python -m benchmarks.speed.fit [ROWS]"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.speed.whole_plant_site import PLANTWATCH


def write(path: Path, rows: int) -> None:
    """Four outputs follow two inputs that step and lag."""
    rng = np.random.default_rng(0)
    steps = np.repeat(rng.normal(size=(2, rows // 100 + 1)), 100, axis=1)
    inputs = np.column_stack([np.convolve(each, 0.05 * 0.95 ** np.arange(200))[:rows] for each in steps])
    outputs = np.tanh(np.roll(inputs, 8, axis=0) @ rng.normal(size=(2, 4)))
    values = 50 + np.hstack([outputs, inputs]) + rng.normal(0, 0.02, (rows, 6))
    np.savetxt(path, values, fmt="%.4f", delimiter=",", header="A,B,C,D,U,V", comments="")


def main() -> None:
    rows = int(sys.argv[1]) if sys.argv[1:] else 100_000
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder) / "record.csv", rows)
        options = ["--period", "10s", "--outputs", "A,B,C,D", "--inputs", "U,V", "--out", folder]
        began = time.perf_counter()
        subprocess.run([*PLANTWATCH, "fit", path, *options], check=True, stdout=subprocess.DEVNULL)
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e6
    print(f"{rows:,} rows: {time.perf_counter() - began:.0f} s, {peak_mb:.0f} MB at peak")


if __name__ == "__main__":
    main()
