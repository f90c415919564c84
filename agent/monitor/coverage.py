"""How well each tag is watched: the smallest fault that would be found, against the smallest that matters."""

from collections.abc import Mapping, Sequence

import numpy as np

from agent.config.schema import Section, Tag
from agent.diagnosis.interface import Array, Mask, VerdictBlock, Verdicts

MOST_OF_SPAN = 0.5  # without a tolerance, a tag whose faults must be larger than this is poorly watched


class Coverage:
    """Arrays are (sections, tags), in the tags' units, and NaN where unknown."""

    def __init__(self, sections: Sequence[Section], tags: Mapping[str, Tag]) -> None:
        tolerances = {name: tag.tolerance for name, tag in tags.items() if tag.tolerance}
        self.tolerance = np.array(
            [[tolerances.get(name, np.nan) for name in each.model.roles.tags] for each in sections]
        )
        self.designed = np.array([each.model.detectable_by(each.method) for each in sections])
        spans = np.array([each.model.spans for each in sections])
        # A tag that never moved has no span to be judged by.
        by_span = np.where(spans > 0, MOST_OF_SPAN * spans, np.nan)
        self._needed = np.where(np.isnan(self.tolerance), by_span, self.tolerance)
        self._poor = self.designed > self._needed

    def detectable(self, verdicts: Verdicts | VerdictBlock | None = None) -> Array:
        """The smallest fault that would be found, given these verdicts, or else as designed."""
        if verdicts is None or verdicts.coarsening is None:
            return self.designed
        return np.asarray(self.designed * verdicts.coarsening)

    def poor(self, verdicts: Verdicts | VerdictBlock | None = None) -> Mask:
        if verdicts is None or verdicts.coarsening is None:
            return self._poor
        return self.detectable(verdicts) > self._needed
