import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.reports.page import MAX_CHAPTERS, Chapter, Concern, Entry, Page
from agent.reports.plots import TimePlots
from agent.reports.thinning import BINS, envelope, stretches
from agent.wording import formats


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(2, 50_000), st.data())
def test_thinning_keeps_a_lone_peak_and_a_lone_alarm(length, data):
    at = data.draw(st.integers(1, length - 1))
    values = np.zeros(length)
    values[0], values[at] = -3, 7
    samples, kept = envelope(values)
    assert len(kept) <= 2 * BINS
    assert (kept.min(), kept.max(), samples[kept.argmax()]) == (-3, 7, at)
    [(start, end)] = stretches(values > 0)
    assert start <= at < end <= length


def test_a_gap_is_not_bridged():
    values = np.ones(10_000)
    values[4000:5000] = np.nan
    samples, kept = envelope(values)
    assert np.isnan(kept).any()
    assert np.array_equal(np.isnan(kept), (samples >= 4000) & (samples < 5000))


def test_a_million_samples_make_a_small_plot():
    values = np.random.default_rng(0).normal(size=1_000_000)
    times = np.arange(len(values)).astype("datetime64[s]")
    assert len(TimePlots(times, 1.0).trend(values, values / 2, values > 3)) < 200_000


def test_the_last_of_many_entries_comes_first_if_it_has_the_alarm(tmp_path):
    page = Page("Title", "Source")
    for i in range(1000):
        page.add(
            Entry(f"unit{i}", Concern.ALARM if i == 999 else Concern.NONE, ""), lambda i=i: [Chapter(f"detail{i}")]
        )
    page.write(tmp_path / "r.html", "Headline")
    text = (tmp_path / "r.html").read_text()
    assert text.count("<h2") == MAX_CHAPTERS
    assert text.index("detail999") < text.index("detail0")
    assert "Of 1000, 200 are listed" in text


def test_a_share_never_rounds_to_all_or_nothing():
    assert [formats.share(part, 1000) for part in (0, 1, 999, 1000)] == ["0%", "under 1%", "over 99%", "100%"]
