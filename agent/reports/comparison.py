"""Which method did best: the report of `evaluate --compare`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from agent.commission.evaluation.comparison import Comparison
from agent.commission.evaluation.results import Evaluation
from agent.commission.evaluation.trials import KINDS
from agent.reports import comparison_words as wording
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page


def write_comparison_report(path: Path, record_path: Path, results: Sequence[Comparison]) -> None:
    """The page of `evaluate --compare`."""
    page = Page("Which method does best", f"Simulated faults, added to the readings of {record_path.name}.")
    for found in results:
        best = found.ranking[0]
        other = Concern.NONE if best.method == found.method else Concern.CAUTION
        concern = Concern.ALARM if best.blind or best.false_alarms else other
        page.add(Entry(found.section, concern, wording.advice(found)), partial(_chapters, found))
    kept = sum(found.ranking[0].method == found.method and not found.ranking[0].blind for found in results)
    headline = f"The method in use ranks first in {kept:,} of {len(results):,} sections."
    if len(results) == 1:
        best = results[0].ranking[0]
        headline = "No method found a fault." if best.blind else f"The {best.method} method ranks first."
    page.write(path, headline)


def _chapters(found: Comparison) -> list[Chapter]:
    rows: list[list[Cell | str]] = [
        [rank, method, Cell(false, Concern.NONE if false == "0" else Concern.ALARM), *rest]
        for rank, method, false, *rest in wording.rows(found)
    ]
    results = [found.evaluations[each.method] for each in found.ranking]
    kinds = [kind for kind in KINDS if any(score.kind == kind for score in results[0].scores)]
    by_kind: list[list[Cell | str]] = [[each.method, *(_right(each, kind) for kind in kinds)] for each in results]
    chapters = [
        Chapter("Ranking", [wording.basis(found)], table=Grid([head.capitalize() for head in wording.HEADS], rows)),
        Chapter("Right tag, by kind of fault", table=Grid(["Method", *map(str.capitalize, kinds)], by_kind)),
        Chapter("Not tried", wording.reasons(found)),
        Chapter("Notes", wording.remarks(found)),
    ]
    return [chapter for chapter in chapters if chapter.text or chapter.table]


def _right(result: Evaluation, kind: str) -> Cell:
    scores = [score for score in result.scores if score.kind == kind]
    right = sum(score.right for score in scores)
    trials = sum(score.trials for score in scores)
    return Cell(f"{right}/{trials}", Concern.CAUTION if right < trials else Concern.NONE)
