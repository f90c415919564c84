import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.commission.upkeep.timeline import ascending


@pytest.mark.parametrize(
    ("times", "mended"),
    [
        ([], []),
        ([1, 2, 50], [1, 2, 50]),
        ([11, 12, 13, 12, 13], [8, 9, 10, 12, 13]),
        ([1, 2, 903, 904, 20, 21], [1, 2, 17, 18, 20, 21]),
        ([901, 902, 903, 4, 5, 920, 921], [901, 902, 903, 905, 906, 920, 921]),
        ([901, 902, 903, 4, 5, 906], [899, 900, 901, 903, 904, 906]),
    ],
)
def test_the_fewest_samples_move(times, mended):
    assert ascending(np.array(times, float), 2).tolist() == mended


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.sampled_from([1, 1, 1, 1, 0, -1, -7, 9, 1000, -1000]), min_size=1))
def test_the_result_ascends_ends_where_it_did_and_closes_no_gap(steps):
    times = np.cumsum([1.7e9, *steps])
    mended = ascending(times, 5)
    assert mended[-1] == times[-1]
    assert (np.diff(mended) >= np.where(np.array(steps) == 1, 1, 5)).all()
