"""Turns off each mechanism of the default method in turn, and scores what is left.

    python -m benchmarks.accuracy.ablation [MECHANISM ...] [--sections NAME ...] [--suites NAME ...] [OPTION ...]

`nothing` turns nothing off. By default it runs every mechanism on the whole survey and every suite, which takes about
two hours on two cores. The options `--no-tolerances` and `--findings` are those of the survey.
"""

import argparse
import contextlib
import io
import multiprocessing
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import shared
from benchmarks.accuracy import simulated

if shared.PRESENT:
    from benchmarks.accuracy.in_process import SUITES, score, survey, survey_section

MECHANISMS: dict[str, dict[str, Any]] = {  # what to replace, within agent.methods.kalman
    "nothing": {},
    "regimes": {"constants.MOST_REGIMES": 1},
    "sample-weights": {"constants.TAILS": 1e6},
    "trust": {"ladder.trust_of": lambda sums, _: np.ones(sums.shape[:2])},
    "beyond-range": {"constants.SLOPE_ERROR": 0.0},
    "wander": {"held_out.HeldOut.wander": lambda record, *_: np.zeros(record.signals.innovations.shape[2])},
    "heavy-tails": {"constants.HEAVY_TAILS": 0.0},
    "bystanders": {"constants.BYSTANDER": 1.15},
    "steps": {"faults.Faults._step": lambda *_: None},
    "input-jumps": {"constants.OWN_JUMP": 1e9},
    "patience": {"constants.PATIENCE": 0.0},
    "second-fault-margin": {"constants.ANOTHER": 1.0},
    "joint-upsets": {"constants.TOGETHER": (9.0, 9.0)},
    "learning": {"learning.Learner.end_horizon": lambda *_: None},
    "baseline": {"constants.BASELINE_MEMORY": 1e9},
    "anchor": {"constants.ANCHOR_MARGIN": 1e6, "constants.ANCHOR_TOLERANCES": 1e6},
}


def without(mechanism: str) -> contextlib.ExitStack:
    stack = contextlib.ExitStack()
    for target, value in MECHANISMS[mechanism].items():
        stack.enter_context(mock.patch(f"agent.methods.kalman.{target}", value))
    return stack


def scored(job: tuple[str, str, bool, bool]) -> Any:
    """A section's figures, or a suite's lines."""
    mechanism, name, tolerances, answered = job
    with without(mechanism) as stack:
        if name not in SUITES:
            return survey_section(*survey.sections(score.DATA / "survey", [name]), tolerances, answered=answered)
        printed = stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        met, figures = SUITES[name](None)
        return f"{name}: {'met' if met else 'MISSED'}: {figures}\n{printed.getvalue()}".rstrip()


def survey_line(rows: list[dict[str, float]]) -> str:
    means = {key: np.mean([row[key] for row in rows if not np.isnan(row[key])] or [np.nan]) for key in survey.FIGURES}
    definite, right = (sum(row[key] for row in rows) for key in ("definite", "right"))
    return f"{survey.line(means)}; of {definite:,} definite samples, {right / max(definite, 1):.1%} right"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("mechanisms", nargs="*", metavar="MECHANISM", help=", ".join(MECHANISMS))
    parser.add_argument("--sections", nargs="*", help="of the survey")
    parser.add_argument("--suites", nargs="*", choices=SUITES if shared.PRESENT else None)
    parser.add_argument("--no-tolerances", action="store_true")
    parser.add_argument("--findings", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.mechanisms) - set(MECHANISMS):
        parser.error(f"no such mechanism: {', '.join(sorted(unknown))}")
    mechanisms = args.mechanisms or list(MECHANISMS)
    print(shared.NOTICE if shared.PRESENT else simulated.NOTICE, flush=True)
    if not shared.PRESENT:
        for mechanism in mechanisms:
            with without(mechanism):
                print(f"Without {mechanism}: {simulated.figures(*simulated.GIVEN_ROLES, season=5)}", flush=True)
        return
    if args.sections is None:
        args.sections = [each.name for each in survey.sections(shared.DATA / "survey")]
    args.suites = list(SUITES) if args.suites is None else args.suites
    names = [*args.sections, *args.suites]
    with multiprocessing.Pool() as pool:
        options = not args.no_tolerances, args.findings
        results = pool.imap(scored, [(each, name, *options) for each in mechanisms for name in names])
        for mechanism in mechanisms:
            print(f"Without {mechanism}")
            rows = [next(results) for _ in args.sections]
            for name, row in zip(args.sections, rows, strict=True):
                print(f"  {name:20}{survey_line([row])}")
            if rows:
                print(f"survey: {survey_line(rows)}", flush=True)
            for _ in args.suites:
                print(next(results), flush=True)


if __name__ == "__main__":
    main()
