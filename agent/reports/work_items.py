"""The worklist as tables, for the terminal and the report."""

from collections.abc import Iterator, Sequence

from agent.commission.upkeep.health import Examined
from agent.methods.table import METHODS
from agent.monitor.worklist import NEEDS_WORK, WorkItem
from agent.wording import formats
from agent.wording import worklist as words

HEADS = ("tag", "status", *words.FIGURES, "how well it is watched")


def headline(items: Sequence[WorkItem]) -> str:
    due = dict.fromkeys(item.tag for item in items if item.status in NEEDS_WORK)
    sure = {item.tag for item in items if item.offset is not None and not item.poorly_watched}
    tags = {item.tag for item in items}
    return words.headline(list(due), sorted(tags - sure - due.keys()), len(tags))


def table(items: Sequence[WorkItem]) -> list[tuple[str, ...]]:
    """The first row is `HEADS`. A tag that several sections watch has a row for each."""
    several = len({item.section for item in items}) > 1
    rows: list[tuple[str, ...]] = [HEADS]
    for item in items:
        name = ", ".join(filter(None, (f"{item.tag} ({item.section})" if several else item.tag, item.description)))
        rows.append((name, words.status(item._asdict()), *words.figures(item._asdict()), item.coverage))
    return rows


def calibrations(items: Sequence[WorkItem]) -> list[tuple[str, ...]]:
    """Each tag's past calibrations, with the drift of the interval before each. The first row has the headings."""
    rows: list[tuple[str, ...]] = [("tag", *words.CALIBRATION, "next due")]
    for item in {item.tag: item for item in reversed(items) if item.calibrations}.values():
        for each in item.calibrations:
            due = (item.next_due or "not known")[:10] if each is item.calibrations[-1] else ""
            rows.append((item.tag, *words.calibration(each, item.unit), due))
    return rows


def drifts(item: WorkItem) -> str:
    """For one cell of a CSV file."""
    return "|".join("" if (drift := each["drift_per_day"]) is None else f"{drift:.6g}" for each in item.calibrations)


def notes(examined: Sequence[Examined]) -> Iterator[str]:
    last = max(each.times[-1] for each in examined)
    yield f"As of {formats.utc(last)}. An offset is reading less truth, and ± is one standard error."
    if methods := sorted({each.section.method for each in examined if not METHODS[each.section.method].keeps_offsets}):
        yield f"With {formats.listing(methods)}, an offset is known only while its tag is in alarm."
