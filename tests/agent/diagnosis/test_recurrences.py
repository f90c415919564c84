"""Each recurrence against its definition as a loop, however the samples come in blocks."""

from itertools import pairwise

import numpy as np
import pytest

from agent.diagnosis.recurrences import Recent, counted, fading_sums, held, run_lengths

SAMPLES = 60
CASES = {
    "run_lengths": (lambda a, b, x, last: run_lengths(a, last), lambda a, b, x, last: last + 1 if a else 0),
    "counted": (lambda a, b, x, last: counted(a, b, last), lambda a, b, x, last: 0 if b else last + a),
    "held": (lambda a, b, x, last: held(x, a, last), lambda a, b, x, last: x if a else last),
    "fading_sums": (lambda a, b, x, last: fading_sums(x, 1e-9, last), lambda a, b, x, last: x + 1e-9 * last),
}


def blocks(random):
    edges = np.flatnonzero(random.random(SAMPLES) < random.choice([0.02, 0.3, 0.9]))
    return [slice(*each) for each in pairwise(sorted({0, *edges, SAMPLES}))]


@pytest.mark.parametrize(("by_block", "by_sample"), CASES.values(), ids=CASES)
def test_a_recurrence_is_its_loop(by_block, by_sample):
    for random in map(np.random.default_rng, range(60)):
        a, b = (random.random((SAMPLES, 3)) < random.choice([0, 0.1, 0.9, 1]) for _ in range(2))
        x, expected = random.random((SAMPLES, 3)), [random.integers(0, 5, 3)]
        for each in zip(a.tolist(), b.tolist(), x.tolist(), strict=True):
            expected.append(list(map(by_sample, *each, expected[-1])))
        found = [expected[0]]
        for part in blocks(random):
            found += list(by_block(a[part], b[part], x[part], found[-1]))
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_recent_samples_come_before_each_block():
    for random in map(np.random.default_rng, range(30)):
        recent, whole = Recent(7, 2, 3), np.concatenate([np.zeros((7, 2, 3)), random.random((SAMPLES, 2, 3))])
        for part in blocks(random):
            assert (recent.extended(whole[7:][part]) == whole[part.start : part.stop + 7]).all()
            assert (recent[1] == whole[part.stop : part.stop + 7, 1]).all()
