import time

import pytest

from agent.wording import formats


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.0004, 0.13, "0.00 ± 0.13"),
        (0.4321, 0.026, "+0.432 ± 0.026"),
        (-1234.5, 250, "-1234 ± 250"),
        (1250, 0, "+1250"),
    ],
)
def test_a_size_goes_to_its_error_s_second_digit_and_zero_has_no_sign(value, error, text):
    assert formats.within(value, error, "") == text


def test_a_reading_has_the_digits_that_its_resolution_needs():
    assert [formats.reading(101_325.37, each) for each in (0.05, 0.5, 20)] == ["101325.37", "101325.4", "101325"]


def test_an_angle_under_a_limit_never_reads_as_the_limit():
    assert [formats.degrees(each) for each in (11.6, 24.96, 89.999999999)] == ["11", "24", "90"]


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="Windows cannot change its time zone")
@pytest.mark.parametrize(
    ("zone", "text"),
    [("UTC0", "22:13 UTC"), ("CET-1", "23:13 CET"), ("<+0530>-5:30", "03:43 UTC+05:30"), ("<-03>3", "19:13 UTC-03:00")],
)
def test_a_time_names_its_zone(zone, text):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", zone)
        time.tzset()
        said = formats.moment(1_700_000_000, 1_700_000_001)
    time.tzset()
    assert said == text
