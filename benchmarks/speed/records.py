"""Time and peak memory to read a record: `python -m benchmarks.speed.records [ROWS ...]`."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

TAGS = 5
READ = """
import sys, time
from pathlib import Path
from agent.records.reader import read_record
start = time.perf_counter()
read_record(Path(sys.argv[1]))
peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(f"{time.perf_counter() - start:.1f} s, {peak / 1000:.0f} MB at peak")
"""


def write(path: Path, rows: int, layout: str) -> None:
    rng = np.random.default_rng(0)
    index = np.arange(rows)
    seconds = 1_700_000_000 + (index if layout == "wide" else index // TAGS)
    columns = {"time": pl.Series(seconds * 1000).cast(pl.Datetime("ms"))}
    if layout == "wide":
        columns |= {f"T{i}": pl.Series(rng.normal(50, 5, rows)) for i in range(TAGS)}
    else:
        columns |= {"tag": "T" + pl.Series(index % TAGS).cast(pl.String), "value": pl.Series(rng.normal(50, 5, rows))}
    pl.DataFrame(columns).write_csv(path, float_precision=4)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for rows in map(int, sys.argv[1:] or ["1000000"]):
            for layout in ("wide", "long"):
                write(path, rows, layout)
                print(f"{layout}, {rows:,} rows, {path.stat().st_size / 1e6:.0f} MB: ", end="", flush=True)
                subprocess.run([sys.executable, "-c", READ, path], check=True)


if __name__ == "__main__":
    main()
