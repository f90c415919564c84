"""One table, in random combinations of every form, reads back the same."""

import numpy as np
import pytest

from agent.records import RecordOptions
from agent.records.reader import read_export
from tests.agent.records.forms import write


@pytest.mark.parametrize("seeds", [range(at, at + 40) for at in range(0, 200, 40)], ids=str)
def test_any_combination_of_forms_gives_the_values_that_were_written(tmp_path, seeds):
    for seed in seeds:
        check(tmp_path / f"{seed}.csv", write(seed))


def check(path, written):
    path.write_bytes(written.content)
    export = read_export([path], RecordOptions())
    assert sorted(one.name for one in export.series) == sorted(written.samples), path
    for one in export.series:
        times, values = zip(*written.samples[one.name], strict=True)
        np.testing.assert_array_equal(one.stamps.view("datetime64[ms]"), np.array(times, "datetime64[ms]"), str(path))
        np.testing.assert_array_equal(one.values, values, str(path))
    assert export.lines.total() == written.text.count("\n"), path
