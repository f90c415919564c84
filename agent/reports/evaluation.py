"""How the diagnosis did on injected faults: the report of `evaluate`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from agent.commission.evaluation.results import Evaluation, Score
from agent.config.schema import Config, Tag
from agent.reports import words
from agent.reports.page import Cell, Chapter, Concern, Entry, Grid, Page
from agent.reports.reach import MATRIX_UP_TO, reach_chapters
from agent.wording import formats

MAX_SCORES = 120
_MEANINGS = {
    "bias": "Bias: a sudden, lasting error",
    "drift": "Drift: an error that grows",
    "spike": "Spike: one wild reading",
    "noise": "Noise: an unsteady reading",
    "frozen": "Frozen: the reading sticks",
    "broken": "Broken: the instrument fails",
}


def write_evaluation_report(path: Path, config: Config, record_path: Path, results: Sequence[Evaluation]) -> None:
    """The page of `evaluate`."""
    page = Page("How well faults are found", f"Simulated faults, added to the readings of {record_path.name}.")
    for result in results:
        wrong = result.quiet.alarms or any(score.definite_but_wrong for score in result.scores)
        short = not result.quiet.watched or any(score.right < score.trials for score in result.scores)
        concern = Concern.ALARM if wrong else Concern.CAUTION if short else Concern.NONE
        summary = f"{_totals(result.scores)} {words.false_alarms(result)}"
        page.add(Entry(result.section, concern, summary), partial(_chapters, result, config))
    headline = _totals([score for result in results for score in result.scores])
    if all(result.quiet.watched for result in results):
        alarms = formats.plural(sum(result.quiet.alarms for result in results), "false alarm")
        headline += f" With none added, the readings raised {alarms}."
    page.write(path, headline)


def _totals(scores: Sequence[Score]) -> str:
    trials, found, right = _sums(scores)
    return f"Of {formats.plural(trials, 'simulated fault')}, {found:,} were found and {right:,} put on the right tag."


def _sums(scores: Sequence[Score]) -> tuple[int, int, int]:
    return sum(s.trials for s in scores), sum(s.detected for s in scores), sum(s.right for s in scores)


def _out_of(count: int, trials: int) -> Cell:
    return Cell(f"{count} of {trials}", Concern.CAUTION if count < trials else Concern.NONE)


def _chapters(result: Evaluation, config: Config) -> list[Chapter]:
    kinds: list[list[Cell | str]] = []
    for kind in dict.fromkeys(score.kind for score in result.scores):
        scores = [score for score in result.scores if score.kind == kind]
        trials, found, right = _sums(scores)
        wrong = sum(score.definite_but_wrong for score in scores)
        sure = Cell(str(wrong), Concern.ALARM if wrong else Concern.NONE)
        kinds.append([_MEANINGS.get(kind, kind), _out_of(found, trials), _out_of(right, trials), sure])
    text = [f"Each fault was watched for {formats.span(result.fault_s)}.", *result.notes]
    return [
        Chapter("By kind of fault", text, table=Grid(("Fault", "Found", "Right tag", "Definite but wrong"), kinds)),
        _confusion(result.scores),
        _details(result.scores, config.tags),
        *reach_chapters(config.sections[result.section], config.tags),
    ]


def _confusion(scores: Sequence[Score]) -> Chapter:
    by_tag: dict[str, list[Score]] = {}
    for score in scores:
        by_tag.setdefault(score.tag, []).append(score)
    names = list(dict.fromkeys([*by_tag, *(name for score in scores for name in score.blamed)]))
    wide = len(names) > MATRIX_UP_TO

    def cell(count: int, concern: Concern) -> Cell | str:
        return Cell(str(count), concern) if count else ""

    rows: list[list[Cell | str]] = []
    for i, tag in enumerate(names, 1):
        own = by_tag.get(tag, [])
        trials, found, right = _sums(own)
        blamed = sum((Counter(score.blamed) for score in own), Counter[str]())
        rest = [cell(found - blamed.total(), Concern.CAUTION), cell(trials - found, Concern.CAUTION)]
        if wide:
            others = words.tally({name: count for name, count in blamed.items() if name != tag})
            rows.append([tag, str(right), Cell(others, Concern.ALARM) if others else "", *rest])
        else:
            cells = [cell(blamed[name], Concern.NONE if name == tag else Concern.ALARM) for name in names]
            rows.append([f"{i}. {tag}", *cells, *rest])
    heads = ["Right tag", "Another tag"] if wide else [str(i + 1) for i in range(len(names))]
    text = (
        "The confusion matrix, over all kinds. Each row is the tag that had the fault; the columns say what was blamed."
    )
    if not wide:
        text += " The columns are numbered like the rows."
    return Chapter("Who was blamed", [text], table=Grid(["Fault on", *heads, "No one", "Missed"], rows, not wide))


def _details(scores: Sequence[Score], tags: Mapping[str, Tag]) -> Chapter:
    text = ["Delay and size error are medians. Size error is how far the estimate of the fault's size was out."]
    if len(scores) > MAX_SCORES:
        text.append(f"The worst {MAX_SCORES} of {len(scores):,} rows are shown.")
        scores = sorted(scores, key=lambda score: score.right / score.trials)[:MAX_SCORES]
    rows: list[list[Cell | str]] = [
        [
            score.tag,
            score.kind,
            "" if score.size is None else formats.amount(f"{score.size:g}", tags[score.tag].unit),
            _out_of(score.detected, score.trials),
            _out_of(score.right, score.trials),
            "" if score.delay_s is None else formats.span(score.delay_s),
            "" if score.size_error is None else f"{score.size_error:.0%}",
        ]
        for score in scores
    ]
    return Chapter(
        "By tag", text, table=Grid(("Tag", "Fault", "Size", "Found", "Right tag", "Delay", "Size error"), rows)
    )
