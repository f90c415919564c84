"""What the benchmarks on public records run instead, where `../shared` is absent. Its figures are not theirs.

    python -m benchmarks.accuracy.simulated

The simulated solar heater is fitted on 40 days, and watched for 60 more: once sound, and once for each tag, with a bias
of half its standard deviation in the second half.
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from click.testing import CliRunner

from agent.cli.main import cli
from benchmarks.solar_heater import DAY, ROLES, record

NOTICE = "Data: a simulated solar heater, since ../shared is absent. These are not the figures of the manual."
GIVEN_ROLES = "--outputs", ",".join(ROLES.outputs), "--inputs", ",".join(ROLES.inputs)
_DAYS, _BIAS = 60, 0.5


def figures(*options: str, season: float = 0.0) -> str:
    """With these `options` of `fit`, and an inlet that warms by `season` degrees while it is watched."""
    sound, onset = record(_DAYS, 1, np.linspace(0, season, _DAYS * DAY)), _DAYS * DAY // 2
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if refusal := _run("fit", _written(folder / "normal.csv", record(40, 0)), *options, "--out", folder):
            return refusal
        cases = [_written(folder / "sound.csv", sound)]
        for column, tag in enumerate(ROLES.tags):
            biased = sound.copy()
            biased[onset:, column] += _BIAS * sound[:, column].std()
            cases.append(_written(folder / f"{tag}.csv", biased))
        if refusal := _run("replay", folder / "plantwatch.yaml", *cases, "--out", folder / "verdicts"):
            return refusal
        quiet, *faulty = (_first_suspects(folder / "verdicts" / each.name) for each in cases)
    named = np.mean([[tag in each for each in own[onset:]] for tag, own in zip(ROLES.tags, faulty, strict=True)])
    return f"sound running in alarm {np.mean([bool(each) for each in quiet]):.1%}, biases named {named:.0%} of the time"


def _run(*arguments: object) -> str:
    """Why it failed, if it did."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    return result.output.strip().splitlines()[-1] if result.exit_code else ""


def _written(path: Path, values: np.ndarray) -> Path:
    times = np.datetime64("2024-01-01", "ms") + 600_000 * np.arange(len(values))
    pl.DataFrame({"time": times} | dict(zip(ROLES.tags, values.T, strict=True))).write_csv(path)
    return path


def _first_suspects(path: Path) -> list[list[str]]:
    """At each time, of each section in fault."""
    rows = pl.read_csv(path, infer_schema=False)
    first = pl.col("suspects").fill_null("").str.split("|").list.first().filter(pl.col("state") == "fault")
    return rows.group_by("time", maintain_order=True).agg(first)["suspects"].to_list()


if __name__ == "__main__":
    print(f"Data: a simulated solar heater.\n{figures(*GIVEN_ROLES)}")
