"""Times that ascend, for samples that are in the order taken but were dated by a clock that was sometimes set back."""

import numpy as np

from agent.diagnosis.interface import Array


def ascending(times: Array, gap_s: float) -> Array:
    """Moves as few samples as it can, and never the last. Each step back becomes a gap of `gap_s`.

    Longer gaps give up time, so a clock that was wrong for a while leaves the samples before and after as they are.
    """
    steps = np.diff(times)
    least = np.cumsum(np.r_[0, np.where(steps > 0, np.minimum(steps, gap_s), gap_s)])[: len(times)]
    slack = times - least  # which must never fall
    for after in (np.flatnonzero(steps <= 0) + 1).tolist():
        # A clock that jumps forward again was behind, unless fewer samples say that it had been ahead.
        behind = int((times[after:] > times[after - 1]).argmax())
        if 0 < behind < (times[:after] >= times[after]).sum() and steps[after + behind - 1] > gap_s:
            slack[after : after + behind] = slack[after - 1]
    slack = np.minimum.accumulate(slack[::-1])[::-1]
    return np.where(np.abs(slack + least - times) > 1e-3, slack + least, times)
