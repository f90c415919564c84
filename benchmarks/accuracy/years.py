"""The years suite of field.py, trained on other seasons, and the reliability of the probabilities that it states.

    python -m benchmarks.accuracy.years

These models played no part in choosing the method's constants.
"""

import csv
import sys
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import shared
from benchmarks.accuracy import simulated

COMMAND = [sys.executable, "-m", "agent.cli.main"]
BINS = 0.0, 0.6, 0.8, 0.95, 1.01
ROW = "| {} | {:.2f} | {:.1%} | {:.0%} | {:.0%} | {:.0%} | {:.1%} |"

Claim = tuple[float, bool, bool]  # the first suspect's probability, whether it was definite, and whether it was right


def other_seasons(field: Any) -> dict[str, Any]:
    lives, rows = field.public_lives(), field.condat_rows
    autumn = {"learn": rows("2020-09-25", "2020-11-25"), "later": rows("2020-02-15", "2020-09-01")}
    may = {"learn": rows("2020-04-20", "2020-06-01"), "later": rows("2020-06-01", "2021-01-01")}
    return {
        "solar exchanger, from May": replace(lives["solar exchanger"], **may),
        "solar field, from May": replace(lives["solar field"], **may),
        "solar exchanger, from autumn": replace(lives["solar exchanger"], **autumn),
        "solar field, from autumn": replace(lives["solar field"], **autumn),
        "gas turbine, from 3,000 hours": replace(
            lives["gas turbine"], learn=slice(22300, 25300), later=slice(25300, 29500)
        ),
    }


def claims(field: Any, life: Any) -> list[Claim]:
    """One for each sample that names a tag, false alarms included, but not while a repaired fault's alarm clears."""
    product = field.Product(COMMAND, life.outputs, life.inputs, life.period_s).fit(life.values(life.learn))
    clean = life.values(life.later)
    found = []
    for ramp in (False, True):
        values, _ = field.with_faults(life, clean, ramp)
        wrong = np.abs(values - clean) > 0
        # The tag of the fault that is on, or was last on.
        latest = np.maximum.accumulate(np.where(wrong.any(axis=1), np.arange(len(values)), 0))
        lately = np.arange(len(values)) - latest < life.fault_samples // 4
        tags = np.where(lately, np.array(life.outputs + life.inputs)[wrong.argmax(axis=1)[latest]], "")
        name = product.write("case.csv", values)
        product.run("replay", "site/plantwatch.yaml", name, "--out", "verdicts")
        with Path(product.scratch.name, "verdicts", name).open(newline="") as file:
            found += [
                (float(row["probabilities"].split("|")[0]), row["certainty"] == "definite", first == tag)
                for row, tag in zip(csv.DictReader(file), tags, strict=True)
                if (first := row["suspects"].split("|")[0])
            ]
    return found


def print_reliability(found: list[Claim]) -> None:
    stated, definite, right = np.transpose(found)
    groups = {
        f"`probable`, {low:.0%} to {min(high, 1):.0%}": (definite == 0) & (low <= stated) & (stated < high)
        for low, high in pairwise(BINS)
    }
    print("| verdict | samples | stated | right |\n|---|---|---|---|")
    for name, members in {**groups, "`definite`": definite == 1}.items():
        if members.any():
            print(f"| {name} | {members.sum():,} | {stated[members].mean():.0%} | {right[members].mean():.0%} |")


def main() -> None:
    if not shared.PRESENT:
        print(simulated.NOTICE)
        for season in (0, 5, 15):
            print(f"{season} degrees warmer: {simulated.figures(*simulated.GIVEN_ROLES, season=season)}", flush=True)
        return
    print(shared.NOTICE)
    field = shared.scorer("field")
    others = other_seasons(field)
    print("| record | false alarms a month | in alarm | watching | steps | drifts | misled |")
    print("|---" * 7 + "|")
    for name, life in others.items():
        print(ROW.format(name, *field.live_through(COMMAND, life)), flush=True)
    print()
    print_reliability(
        [claim for life in (*field.public_lives().values(), *others.values()) for claim in claims(field, life)]
    )


if __name__ == "__main__":
    main()
