"""What each screen says, as the agent sends it. `test_page` has what only a browser shows."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.config.schema import Condition
from agent.diagnosis.interface import Roles
from agent.methods.table import METHODS
from agent.runtime.feed import DeliveryStatus
from agent.runtime.web.screens import plots
from agent.runtime.web.screens.blocks import Plot, Say
from tests.agent.runtime.web.conftest import LimitDesign, LimitDiagnoser

NAN = float("nan")
SITE = {"boiler": ("PT1", "PT3"), "cooler": ("PT2", "PT4")}
pytestmark = pytest.mark.usefixtures("zone")


def statuses(panel):
    return [(row["title"], row["status"]["text"], row["status"]["tone"]) for row in panel["rows"]]


def test_a_sound_site_has_no_colour(start_site):
    site = start_site(SITE, tolerance=2)
    site.cycle(1, 1, times=16)
    assert site.headline() == [("No alarms", ""), ("Nothing is due", ""), ("Watching 4 instruments", "")]
    for query in ("", "section=boiler", "tag=PT1", "list=instruments"):
        assert set(re.findall(r'"tone": "(\w*)"', json.dumps(site.page(query)))) == {""}


def test_an_alarm_leads_the_worklist_before_its_offset_is_known_and_after_a_restart(start_site):
    site = start_site(SITE, tolerance=2)
    assert site.headline()[:2] == [("Alarms are not known", "idle"), ("What is due is not known yet", "idle")]
    assert [each["text"] for each in site.panels()["due"]["text"]] == ["Not known yet for 4 of 4 instruments."]
    site.cycle(1, 21)
    assert statuses(site.panels()["due"]) == [("PT2", "in alarm", "alarm")]
    site.cycle(5, 21, times=16)
    assert statuses(site.panels()["due"]) == [("PT2", "out of tolerance", "alarm"), ("PT1", "out of tolerance", "due")]
    site.restart()
    assert statuses(site.panels()["due"]) == [("PT2", "in alarm", "alarm")]
    assert [(each["tag"], each["status"]) for each in site.json("health")["tags"][:1]] == [("PT2", "in alarm")]


def test_an_ended_alarm_reads_as_past_and_is_still_there_after_a_restart(start_site):
    site = start_site(SITE)
    site.cycle(1, 21, times=120)
    (card,) = site.panels()["alarms"]["cards"]
    assert card["message"] == "PT2 reads 20 bar high (definite, since 23:13 CET). The true value is about 1 bar."
    assert card["facts"]["Raised"] == "23:13 CET"
    site.cycle(1, 1, times=32)
    site.restart()
    panels = site.panels()
    (card,) = panels["alarms"]["cards"]
    ended = "Ended by itself at 23:15 CET, after 2.5 minutes"
    assert (card["status"]["text"], card["status"]["tone"]) == (f"{ended}; not acknowledged", "past")
    assert card["message"] == "PT2 read 20 bar high."
    assert [row["title"] for row in panels["history"]["rows"]] == ["PT2: alarm ended by itself", "PT2: alarm raised"]
    assert [each["event"] for each in site.json("status")["history"]] == ["clear", "raise"]
    (past,) = site.panels("tag=PT2")["past"]["rows"]
    assert (past["title"], past["detail"]) == ("PT2 read 20 bar high.", f"{ended}.")


def test_a_link_to_a_story_outlasts_its_alarm(start_site, users):
    site = start_site(SITE, users=users)
    site.cycle(1, 21, times=3)
    (card,) = site.panels()["alarms"]["cards"]
    site.post("acknowledge", {"alarm": card["key"]}, site.log_in())
    site.cycle(1, 1, times=32)
    assert site.panels()["alarms"]["cards"] == []
    story = site.panels(link := card["links"][0]["to"][1:])
    assert story["alarms"]["cards"][0]["status"]["text"] == "Ended by itself at 23:13 CET, after 34 s"
    assert story["evidence"]["plots"][0]["lines"][0][2].count("L") == 34
    for damaged in (link[:-2], link.replace("17", "1x"), link.replace("cooler", "other"), "raised=nan", "opened_as="):
        assert site.page(damaged)["screen"]["title"] == "No such alarm"


def test_one_transmitter_with_bad_readings_is_in_the_headline_and_its_section(start_site):
    site = start_site({"boiler": "PT1", "cooler": ("PT2", "PT4")}, tolerance=2)
    site.cycle(1, 1, times=16)
    site.cycle(1, 1, NAN, times=5)
    panels = site.panels()
    assert site.headline()[2] == ("1 instrument is not being read", "blind")
    assert statuses(panels["sections"]) == [("cooler", "1 not being read", "blind"), ("boiler", "ok", "")]
    assert statuses(panels["unwatched"]) == [("PT4", "not being read", "blind")]
    assert site.json("section?name=cooler")["unread"] == ["PT4"]
    assert "no close witness" in site.panels("tag=PT2")["witnesses"]["rows"][0]["detail"]


def test_an_unread_condition_is_named_and_so_is_what_it_costs(start_site):
    site = start_site({"boiler": ("PT1", "RUNS")})
    boiler, roles = site.config.sections["boiler"], Roles(("PT1",))
    model = replace(boiler.model, roles=roles, designs={"limit": LimitDesign(roles)})
    site.config.sections["boiler"] = replace(boiler, model=model, suspend_when=(Condition("RUNS", below=0.5),))
    site.restart()
    site.cycle(1, 1, times=3)
    site.cycle(1, 1, NAN, times=5)
    assert site.headline()[2] == ("1 instrument is not being read; 1 section with no data; 1 more not checked", "blind")
    panel = site.panels()["unwatched"]
    assert statuses(panel) == [("RUNS", "not being read", "blind"), ("boiler", "no data", "blind")]


def test_a_method_without_offsets_does_not_promise_them(start_site, monkeypatch):
    monkeypatch.setitem(METHODS, "limit", replace(METHODS["limit"], keeps_offsets=False))
    site = start_site({"boiler": "PT1"})
    site.cycle(1, 1)
    assert site.headline()[1] == ("What is due is not known", "idle")
    assert "keeps no offsets" in site.panels("tag=PT1")["offset"]["plots"][0]["empty"]


def test_with_the_plc_stopped_every_row_is_stale_with_its_age(start_site):
    site = start_site(SITE, tolerance=2)
    site.cycle(1, 1, times=16)
    site.stop_plc()
    site.cycle(times=20)
    rows = site.panels("list=instruments")["instruments"]["rows"]
    assert [(row["status"]["text"], row["status"]["tone"]) for row in rows] == [("not being read", "blind")] * 4
    assert {row["detail"] for row in rows} == {"Stale for 20 s. It was in tolerance, at 0.00 ± 0.10 bar."}
    assert [text for text, _ in site.headline()] == [
        "Alarms are not known",
        "What is due is not known yet",
        "4 instruments are not being read; 2 sections with no data",
    ]
    panels = site.panels()
    assert [row["title"] for row in panels["unwatched"]["rows"]] == ["No answer from plc", "boiler", "cooler"]
    assert [row["title"] for row in panels["history"]["rows"]] == ["boiler and cooler: no data, so nothing was checked"]
    assert "Offset" not in site.panels("tag=PT1")["now"]["facts"]


def test_an_agent_that_is_not_heard_says_so_first(start_site):
    site = start_site(SITE)
    site.cycle(1, 1)
    site.agent.feed.deliveries = {"workshop": DeliveryStatus(waiting=3, trouble="it answered HTTP 503")}
    site.agent.feed.gauges["state_unsaved"] = lambda: True
    assert site.headline()[0] == ("No alarms; 2 problems with the agent", "blind")
    assert site.panels()["alarms"]["rows"][0]["detail"] == "3 waiting. Last attempt: it answered HTTP 503"


def test_a_shared_tag_is_one_alarm_and_one_row(start_site):
    site = start_site({"boiler": ("PT1", "PT3"), "header": ("PT1", "PT4")})
    site.cycle(21, 21)
    panels = site.panels()
    (card,) = panels["alarms"]["cards"]
    assert [each["text"] for each in card["links"]] == ["Why?", "PT1", "boiler", "header"]
    assert [row["title"] for row in panels["due"]["rows"]] == ["PT1"]
    vouching = site.panels("tag=PT1")["witnesses"]["rows"]
    assert [row["title"] for row in vouching] == ["boiler", "header", "PT3", "PT4"]
    assert vouching[1]["detail"].startswith("Checked against PT4")


@pytest.mark.parametrize(("truth", "said", "others"), [(1014.2, "1014", "1014.2"), (101_300.0, "101300", "101300.0")])
def test_a_large_reading_has_digits_enough_to_show_its_error(start_site, monkeypatch, truth, said, others):
    monkeypatch.setattr(LimitDiagnoser, "truth", truth)
    site = start_site({"boiler": "PT1"})
    site.cycle(0, truth, times=16)
    site.cycle(0, truth + 12)
    panels = site.panels("tag=PT1")
    assert panels["alarms"]["cards"][0]["message"].endswith(f"The true value is about {said} bar.")
    assert (panels["now"]["facts"]["Reading"], panels["now"]["facts"]["The others say"]) == (
        f"{truth + 12:.1f} bar",
        f"{others} bar",
    )
    ticks = [float(label) for _, label in panels["now"]["plots"][0]["down"]]
    assert ticks == [each for each in range(0, 200_000, 5) if truth - 1 <= each <= truth + 13]


def test_an_offset_is_kept_for_months_across_a_restart_and_not_while_unread(start_site):
    site = start_site({"boiler": "PT1"}, period_s=86_400, tolerance=2)
    for day in range(1, 61):
        site.cycle(1, NAN if 30 <= day < 40 else 1 + day / 40)
    site.restart()
    (plot,) = site.panels("tag=PT1")["offset"]["plots"]
    paths = {style: path for style, _, path in plot["lines"]}
    (low_at, low), *_, (high_at, high) = plot["down"]
    points = np.array(re.findall(r"(\d+) (\d+)", paths["offset"]), float)
    offsets = float(low) + (points[:, 1] - low_at) * (float(high) - float(low)) / (high_at - low_at)
    assert offsets == pytest.approx([day / 40 for day in range(2, 61) if not 30 <= day < 40], abs=0.01)
    assert (paths["offset"].count("M"), "tolerance" in paths) == (2, True)


def test_search_goes_by_name_or_description_and_lists_are_paged(start_site):
    site = start_site({f"unit{index:03}": f"PT{index:03}" for index in range(120)})
    site.cycle(1, 21)

    def titles(query):
        return [row["title"] for row in site.page(query)["screen"]["panels"][0]["rows"]]

    assert (titles("search=pt051"), titles("search=UNIT051+pressure")) == (["PT051"], ["PT051"])
    assert (titles("search=unit051"), titles("search=nothing")) == (["unit051", "PT051"], [])
    for query, first in (("list=sections", "unit119"), ("list=instruments", "PT119"), ("search=unit", "unit119")):
        listed = [title for page in range(1, 6 if "search" in query else 4) for title in titles(f"{query}&page={page}")]
        assert (listed[0], len(set(listed))) == (first, len(listed))
        assert len(listed) == (240 if "search" in query else 120)
    assert titles("list=sections&page=999") == titles("list=sections&page=3") != titles("list=sections&page=%C2%B2")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.floats(width=32), max_size=6))
def test_any_readings_give_a_plot_whose_ticks_differ(values):
    blank, times = Plot("", Say(""), "", ""), 1e9 + np.arange(len(values), dtype=float)
    plot = plots.trend(blank, times, {"reading": np.array(values)}, 1.0, [1e9])
    labels = [label for _, label in plot.down]
    assert (len(set(labels)) == len(labels) >= 2) == np.isfinite(values).any() != bool(plot.empty)
    assert "nan" not in json.dumps(plot, default=vars, allow_nan=False)
