"""Compiles the inner loops before a large site's first cycle, so that its first fault does not wait for that."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import structlog

from agent.compiled import compile_kernels
from agent.config.schema import Section
from agent.methods.table import METHODS
from agent.runtime.diagnose.readings_to_alarms import MANY_SECTIONS, Pipeline

_MANY_STEPS_A_SECOND = 25
_USUAL_SIZE = 32  # outputs times tags, which is what a step costs
_STAGE = 150  # samples

log = structlog.get_logger()


def prepare_for(sections: Collection[Section]) -> None:
    """A small site runs uncompiled, in less memory."""
    steps_a_second = sum(_weight(section) / section.period_s for section in sections)
    if sum(map(_weight, sections)) < MANY_SECTIONS and steps_a_second < _MANY_STEPS_A_SECOND:
        return
    if not compile_kernels():
        log.warning("numba is not installed", effect="cycles take far longer")
        return
    for section in {each.method: each for each in sections if not METHODS[each.method].slow}.values():
        _rehearse(section)


def _weight(section: Section) -> float:
    """A wide section counts as several."""
    roles = section.model.roles
    return max(len(roles.outputs) * len(roles.tags) / _USUAL_SIZE, 1)


def _rehearse(section: Section) -> None:
    """Made-up readings pass through fault-free running, a bias and a bad tag, in a throwaway pipeline."""
    # A model of version 1 has these statistics only in its design, if at all.
    if (tags := section.model.tag_statistics or getattr(section.design, "tags", None)) is None:
        return
    count = len(section.model.roles.tags)
    noise = np.random.default_rng(0).standard_normal((4, _STAGE, count)) * tags.usual_jump[:count] / 10
    stages = tags.centre[:count] + tags.scale[:count] * noise
    stages[1:3, :, 0] += 3 * tags.scale[0]
    stages[2, :, count - 1] = np.nan
    pipeline = Pipeline([replace(section, suspend_when=())], {}, contained=True)
    for row in stages.reshape(-1, 1, count):
        pipeline.step(row)
