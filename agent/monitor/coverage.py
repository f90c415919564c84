"""How well each tag is watched: the smallest fault that would be found, against the smallest that matters."""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Mask, VerdictBlock, Verdicts
from agent.diagnosis.known.knowledge import LEAST_READING

MOST_OF_SPAN = 0.5  # without a tolerance, a tag whose faults must be larger than this is poorly watched
_NO_TAG = Tag("")


class Coverage:
    """Arrays are (sections, tags), in the tags' units, and NaN where unknown."""

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag]) -> None:
        given = [[tags.get(name) or _NO_TAG for name in each.model.roles.tags] for each in sections]
        self.share = np.array([[tag.share for tag in each] for each in given], float)  # of the reading, or 0
        self.least = np.array([[tag.least_tolerance for tag in each] for each in given], float)  # at any reading, or 0
        usual = np.zeros(self.share.shape)
        for row in np.flatnonzero(self.share.any(axis=1)).tolist():
            if known := sections[row].model.tag_statistics:
                usual[row] = np.abs(known.centre)
                largest = np.abs(known.centre + known.scale * np.array([known.low, known.high])).max(axis=0)
                self.least[row] = np.where(
                    self.least[row] > 0, self.least[row], self.share[row] * LEAST_READING * largest
                )
        self._usual = usual
        self.tolerance = self.tolerance_at(usual)  # at the usual readings
        self.designed = np.array([each.model.detectable_by(each.method) for each in sections])
        spans = np.array([each.model.spans for each in sections])
        # A tag that never moved has no span to be judged by.
        by_span = np.where(spans > 0, MOST_OF_SPAN * spans, np.nan)
        self._needed = np.where(np.isnan(self.tolerance), by_span, self.tolerance)
        self._poor = self.designed > self._needed

    def tolerance_at(self, readings: Array) -> Array:
        found = np.maximum(self.least, self.share * np.abs(np.where(np.isnan(readings), self._usual, readings)))
        return np.where(found > 0, found, np.nan)

    def detectable(self, verdicts: Verdicts | VerdictBlock | None = None) -> Array:
        """The smallest fault that would be found, given these verdicts, or else as designed."""
        if verdicts is None or verdicts.coarsening is None:
            return self.designed
        return np.asarray(self.designed * verdicts.coarsening)

    def poor(self, verdicts: Verdicts | VerdictBlock | None = None) -> Mask:
        if verdicts is None or verdicts.coarsening is None:
            return self._poor
        return self.detectable(verdicts) > self._needed
