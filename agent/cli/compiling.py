"""Compiles the inner loops before a large site's first cycle, so that no cycle waits for that."""

from collections.abc import Collection

import numpy as np
import structlog

from agent.compiled import compile_kernels
from agent.config.schema import Section
from agent.methods.table import METHODS
from agent.monitor.pipeline import MANY_SECTIONS, Pipeline

_MANY_STEPS_A_SECOND = 25
_USUAL_SIZE = 32  # outputs times tags, which is what a step costs

log = structlog.get_logger()


def prepare_for(sections: Collection[Section]) -> None:
    """A small site runs uncompiled, in less memory. A wide section counts as several."""
    weights = [max(len(each.model.roles.outputs) * len(each.model.roles.tags) / _USUAL_SIZE, 1) for each in sections]
    steps_a_second = sum(weight / each.period_s for weight, each in zip(weights, sections, strict=True))
    if sum(weights) < MANY_SECTIONS and steps_a_second < _MANY_STEPS_A_SECOND:
        return
    if not compile_kernels():
        log.warning("numba is not installed", effect="cycles take far longer")
        return
    for section in {(each.method, bool(each.suspend_when)): each for each in sections}.values():
        if not METHODS[section.method].slow:  # any sample, even a blank one, passes through every kernel
            Pipeline([section], {}).step(np.full((1, len(section.columns)), np.nan))
