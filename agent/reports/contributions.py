"""The indices of a PCA method over a record, and what each tag contributed to its alarms."""

from collections.abc import Iterator, Sequence

import numpy as np

from agent.diagnosis.interface import Array, Design, Mask
from agent.diagnosis.theory.combined_index import CONFIDENCE
from agent.methods.pca.design import PcaDesign
from agent.methods.pca.linear import LinearSpace
from agent.reports.page import Chapter, Plot
from agent.reports.plots import TimePlots, share_bars
from agent.wording import formats

MAX_PLOTS = 3
_MAX_BARS = 12
_MAX_SAMPLES = 50  # of one alarm


def pca_chapters(
    design: Design, measured: Array, watched: Mask, alarmed: Mask, alarms: Sequence[tuple[str, slice]], plots: TimePlots
) -> Iterator[Chapter]:
    """Nothing for another method's design. Each alarm is a caption and its samples."""
    if isinstance(design, PcaDesign):
        measured = measured[:, : len(design.roles.tags)]
        yield from index_chapters(design, measured, watched, alarmed, plots)
        yield from contribution_chapters(design, [(caption, measured[span]) for caption, span in alarms])


def index_chapters(
    design: PcaDesign, measured: Array, watched: Mask, alarmed: Mask, plots: TimePlots
) -> Iterator[Chapter]:
    points = design.standardised(measured)
    limits = design.space.limits
    complete = watched & np.isfinite(points).all(axis=1)
    if not complete.any():
        return
    spe, t2 = np.full((2, len(points)), np.nan)
    spe[complete], t2[complete] = design.space.indices(points[complete])
    text = (
        "SPE rises when tags stop agreeing with each other, and T-squared when they move together further than usual. "
        f"Each is drawn against its textbook {CONFIDENCE:.0%} limit, which normal running crosses now and then. "
        "Alarms come from the two combined, under a higher, measured limit."
    )
    ratios = {"SPE": spe / limits.spe, "T-squared": t2 / limits.t2}
    yield Chapter("SPE and T-squared", [text], [Plot(name, plots.evidence(r, alarmed)) for name, r in ratios.items()])


def contribution_chapters(design: PcaDesign, alarms: Sequence[tuple[str, Array]]) -> Iterator[Chapter]:
    """Each alarm is a caption and its readings, (samples, tags)."""
    shown = []
    for caption, readings in alarms:
        if not (panels := alarm_shares(design, readings)):
            continue
        top = np.argsort(-panels["Reconstruction"], kind="stable")[:_MAX_BARS]
        bars = share_bars([design.names[tag] for tag in top], {name: each[top] for name, each in panels.items()})
        shown.append(Plot(caption, bars))
    text = [
        "Reconstruction is how much of the combined index goes when that tag alone is corrected. Near 100% on one tag "
        "points to that instrument; on several, they cannot be told apart; on none, the process itself has changed."
    ]
    if isinstance(design.space, LinearSpace):
        text.append("The other panels share each index out among the tags, which smears a fault onto healthy ones.")
    if len(design.names) > _MAX_BARS:
        text.append(f"The largest {_MAX_BARS} of {formats.plural(len(design.names), 'tag')} are shown.")
    if shown:
        yield Chapter("Contributions to the longest alarms", text, shown)


def alarm_shares(design: PcaDesign, readings: Array) -> dict[str, Array]:
    """Fractions of an index, per watched tag. Empty when the index stayed low, or a tag gave no reading."""
    points = design.standardised(readings)
    points = points[np.isfinite(points).any(axis=1)]
    points = points[:: max(1, -(-len(points) // _MAX_SAMPLES))]
    found = [design.space.reconstruct(point) for point in points]
    if not any(index > design.space.limits.combined for index, _, _ in found) or np.isnan(points).all(axis=0).any():
        return {}
    total_index = sum(index for index, _, _ in found)
    panels = {"Reconstruction": np.sum([drops for _, _, drops in found], axis=0) / total_index}
    complete = points[np.isfinite(points).all(axis=1)]
    if isinstance(design.space, LinearSpace) and len(complete):
        for name, shares in zip(("SPE", "T-squared", "Combined"), design.space.shares(complete), strict=True):
            panels[name] = shares.sum(axis=0) / (shares.sum() or 1.0)
    return panels
