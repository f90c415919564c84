"""A reading is taken as an error code by its own value and the training record, and never by later samples."""

from dataclasses import replace

import numpy as np
import pytest

from agent.diagnosis.screening import Screen, TagStatistics


@pytest.mark.parametrize(
    ("usual", "reading", "broken"),
    [
        (50, -9999, True),
        (50, np.float32(999.9), True),
        (50, 32767, True),
        (50, 3.4e38, True),
        (50, 9998, False),
        (50, 500, False),
        (900, 999, False),
        (8000, -9999, False),
    ],
)
def test_a_customary_code_is_broken_unless_the_tag_could_read_it(usual, reading, broken):
    known = {"centre": [usual], "scale": [10], "low": [-3], "high": [3]}
    statistics = replace(TagStatistics.unknown(1), **{name: np.array(each, float) for name, each in known.items()})
    screened = Screen([statistics], 1).advance(
        np.full((1, 1, 1), reading, float), np.zeros((1, 1, 1), bool), np.zeros((1, 1), bool)
    )
    assert (screened.broken_for.item(), screened.missing.item()) == (broken, broken)
