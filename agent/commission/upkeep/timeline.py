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
    for before in np.flatnonzero(steps <= 0).tolist():
        after = before + 1
        ahead = int((slack[:after] > slack[after]).sum())
        behind = int((slack[after:] >= slack[before]).argmax())  # 0 if the clock never catches up
        if 0 < behind < ahead:
            slack[after : after + behind] = slack[before]
        else:
            slack[after - ahead : after] = slack[after]
    return np.where(np.abs(slack + least - times) > 1e-3, slack + least, times)
