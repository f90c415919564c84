import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.durations import format_duration, parse_duration, parse_period


@pytest.mark.parametrize(("text", "seconds"), [("100ms", 0.1), ("1.5 s", 1.5), ("5m", 300), ("30d", 2_592_000)])
def test_units(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["10", "-1s", "0s", "0.5ms", "2d", "infs", "10 parsecs", None])
def test_what_is_not_a_period(text):
    with pytest.raises(ValueError, match=r"duration|period"):
        parse_period(text)


@settings(derandomize=True)
@given(st.integers(1, 86_400_000))
def test_a_written_period_reads_back(milliseconds):
    assert parse_period(format_duration(milliseconds / 1000)) == milliseconds / 1000
