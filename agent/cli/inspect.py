"""`plantwatch inspect`."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import click
import numpy as np

from agent.cli.feedback import progress_bar
from agent.cli.options import record_options, records_argument
from agent.cli.tables import aligned
from agent.durations import format_duration
from agent.records import RecordOptions
from agent.records.alignment import all_stamps, natural_step, row_step
from agent.records.holding import Holding
from agent.records.reader import read_export
from agent.records.series import Series, usual_step
from agent.states import holds_modes, usual_words

_LISTED_GAPS = 5


@click.command("inspect")
@records_argument
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@record_options
def command(record_paths: tuple[Path, ...], as_json: bool, reading: RecordOptions) -> None:
    """Show what was understood of a RECORD: its layout, period and gaps, and each tag's own samples.

    The counts are those before any alignment. The notes name each guess, and all that was left out.
    """
    with progress_bar("Reading") as progress:
        export = read_export(record_paths, reading, progress)
    stamps = all_stamps(export.series)
    regular = row_step(stamps, export.series)
    step = regular or natural_step(stamps, export.series)
    lapses = []
    if step and reading.max_gap_s is None and not export.run_starts:
        lapses = Holding(stamps, export.series, step, regular=bool(regular)).lapse_notes(export.series)
    steps = np.diff(stamps)
    gaps = np.flatnonzero(steps > 2.5 * step) if step else steps
    longest = gaps[np.argsort(-steps[gaps], kind="stable")[:_LISTED_GAPS]]
    tags, seen = {}, Counter[str]()
    for one in export.series:
        seen[one.name] += 1
        tags[one.name if seen[one.name] == 1 else f"{one.name} #{seen[one.name]}"] = _facts(one)
    twice = [f"more than one column is called {name!r}. Rename all but one." for name, n in seen.items() if n > 1]
    summary = {
        "layout": export.layout,
        "start": _iso(stamps[0]),
        "end": _iso(stamps[-1]),
        "period_s": step and step / 1000,
        "gaps": len(gaps),
        "longest_gaps": [{"start": _iso(stamps[i]), "end": _iso(stamps[i + 1])} for i in longest],
        "lines": {"all": export.lines.total(), **export.lines},
        "tags": tags,
        "notes": [*export.notes, *lapses, *twice],
    }
    click.echo(json.dumps(summary, indent=2) if as_json else "\n".join(_text(summary)))


def _iso(stamp: np.int64) -> str:
    return f"{stamp.astype('datetime64[ms]')}Z".replace(".000Z", "Z")


def _facts(series: Series) -> dict[str, Any]:
    good = series.values[~np.isnan(series.values)]
    levels, step = np.unique(good), usual_step(series.stamps)
    states = [usual_words().get(each, "another") for each in levels.tolist()] if holds_modes(good) else []
    levels = levels[:0] if states else levels
    return {
        "good": len(good),
        "bad": len(series.values) - len(good),
        "min": float(levels[0]) if len(levels) else None,
        "max": float(levels[-1]) if len(levels) else None,
        "resolution": float(f"{np.diff(levels / 2).min() * 2:.3g}") if len(levels) > 1 else None,
        "period_s": step and step / 1000,
        "unit": series.unit,
    } | ({"states": sorted(set(states))} if states else {})


def _text(summary: dict[str, Any]) -> list[str]:
    def every(seconds: float | None) -> str:
        return format_duration(seconds) if seconds else "-"

    rows = [["tag", "good", "bad", "min", "max", "resolution", "every", "unit"]]
    for name, tag in summary["tags"].items():
        sizes = ("-" if tag[key] is None else f"{tag[key]:.7g}" for key in ("min", "max", "resolution"))
        row = [
            name,
            f"{tag['good']:,}",
            f"{tag['bad']:,}",
            *sizes,
            every(tag["period_s"]),
            ", ".join(tag.get("states", ())) or tag["unit"],
        ]
        rows.append([cell if cell.isprintable() else repr(cell) for cell in row])
    return [
        f"Layout: {summary['layout']}, {len(summary['tags']):,} tags",
        "Lines: "
        + ", ".join(f"{count:,} {what}" for what, count in summary["lines"].items()).replace("all", "in all", 1),
        f"From {summary['start']} to {summary['end']}",
        f"Period: {every(summary['period_s'])}",
        f"Gaps: {summary['gaps']:,}" + (", the longest:" if summary["gaps"] else ""),
        *(f"  {gap['start']} to {gap['end']}" for gap in summary["longest_gaps"]),
        "",
        *aligned(rows),
        *(f"Note: {note}" for note in summary["notes"]),
    ]
