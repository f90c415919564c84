"""What `check` says of the `sliding-mode` method."""

import numpy as np

from agent.diagnosis.theory.contributions import reconstruct
from agent.methods.sliding_mode.design import SlidingModeDesign
from agent.methods.sliding_mode.index import index_metric
from agent.methods.sliding_mode.observer import UNSOLVED, SlidingObserver

_ALIKE = 0.99  # the cosine between two directions
_FADES = 0.1  # the lasting share of a fault's strongest trace


def explain(design: SlidingModeDesign) -> list[str]:
    """The estimated parameters, and what each fault must measure to be found, at the last calibrated state."""
    observer = SlidingObserver(design)
    n = len(design.wander)
    seen = observer.step(np.full(len(design.noise), np.nan), (design.input_low + design.input_high) / 2)
    if seen is None:
        return [UNSOLVED]
    lines = [
        f"{name} is {'held' if name in design.bounded else 'estimated'} at {value:.4g}, "
        f"within {share:.0%} of {design.equations.parameters[name]:.4g}."
        for (name, share), value in zip(design.equations.uncertain.items(), design.start[n:], strict=True)
    ]
    if design.detector is None:
        lines.append("It was calibrated without `sliding_mode.set_points`, so only the corrections' index detects.")
    metric = index_metric(design, seen.uncertain, np.ones(len(design.noise), bool))
    directions = seen.suspects @ design.responses
    strength = np.sqrt(reconstruct(np.zeros(len(metric)), metric, directions).information)
    lasting = strength[-1] > _FADES * strength.max(axis=0)
    overlap = np.abs(directions[-1] @ metric @ directions[-1].T)
    alike = (overlap > _ALIKE * np.outer(strength[-1], strength[-1])) & lasting & ~np.eye(len(lasting), dtype=bool)
    for index, name in enumerate(design.suspects):
        if not (peak := strength[:, index].max()):
            lines.append(f"{name} cannot be observed.")
        elif not lasting[index]:
            lines.append(f"{name}: a step of {design.limit / peak:.2g} is found, but only for a while. A drift is not.")
        else:
            twins = ", ".join(design.suspects[other] for other in np.flatnonzero(alike[index]))
            line = f"{name}: a change of {design.limit / strength[-1, index]:.2g} is found."
            lines.append(f"{line} It looks like {twins}." if twins else line)
    return lines
