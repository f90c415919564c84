"""The scorers' figures with roles that `fit` proposes, beside those with the roles that the scorers give.

    python -m benchmarks.accuracy.proposal [CASE ...]

Where several sections are in alarm at once, the verdict with the highest stated probability counts.
"""

import csv
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import shared
from benchmarks.accuracy import simulated
from benchmarks.accuracy.years import COMMAND

STATES = "no-data", "suspended", "starting", "ok", "fault"  # a later one outranks an earlier


def most_probable_rows(product: Any, name: str) -> list[dict[str, str]]:
    """For each time, the verdict file's row with the highest state, and then the highest probability."""

    def rank(row: dict[str, str]) -> tuple[int, float]:
        return STATES.index(row["state"]), float(row["probabilities"].split("|")[0] or 0)

    rows: dict[str, dict[str, str]] = {}
    with Path(product.scratch.name, "verdicts", name).open(newline="") as file:
        for row in csv.DictReader(file):
            rows[row["time"]] = max(rows.get(row["time"], row), row, key=rank)
    return list(rows.values())


def proposing(score: Any) -> type:
    """The scorers' `Product`, but with no roles given. It leaves verdict files as if there were one section."""

    class Proposing(score.Product):
        def fit(self, normal: np.ndarray, *_: str) -> Any:
            self.run("fit", self.write("normal.csv", normal), "--out", "site")
            return self

        def run(self, *args: str) -> None:
            super().run(*args)
            for name in args[2:-2] if args[0] == "replay" else ():
                rows = most_probable_rows(self, name)
                with Path(self.scratch.name, "verdicts", name).open("w", newline="") as file:
                    writer = csv.DictWriter(file, rows[0])
                    writer.writeheader()
                    writer.writerows(rows)

    return Proposing


def main() -> None:
    if not shared.PRESENT:
        print(
            f"{simulated.NOTICE}\ngiven: {simulated.figures(*simulated.GIVEN_ROLES)}\nproposed: {simulated.figures()}"
        )
        return
    print(shared.NOTICE)
    score, field = map(shared.scorer, ("score", "field"))
    lives = field.public_lives()

    # The pyranometer that really lay dead would count as a false alarm.
    sound = {"SS175_3": lives["solar field"].data["SS175_3"].copy()}
    sound["SS175_3"][field.condat_rows("2020-10-05", "2020-11-28")] = np.nan

    def years(chosen: dict[str, Any]) -> tuple[bool, str]:
        return field.score_years(COMMAND, chosen)

    def with_every_tag(life: Any) -> Any:
        others = [tag for tag, values in life.data.items() if np.isfinite(values).any()]
        life = replace(life, data=life.data | sound) if "SS175_3" in life.data else life
        return replace(life, inputs=life.inputs + [tag for tag in others if tag not in life.outputs + life.inputs])

    cases = {
        "years": lambda: years(lives),
        "years-all-tags": lambda: years({name: with_every_tag(life) for name, life in lives.items()}),
        "exchanger": lambda: score.score_exchanger(COMMAND, fitted=True),
        "injection": lambda: score.score_injection(COMMAND),
        "tep": lambda: score.score_tep(COMMAND),
    }
    product = proposing(score)
    with mock.patch.object(score, "Product", product), mock.patch.object(field, "Product", product):
        for name in sys.argv[1:] or cases:
            print(f"{name}: {cases[name]()[1]}", flush=True)


if __name__ == "__main__":
    main()
