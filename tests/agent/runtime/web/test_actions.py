"""What the page's commands do to the monitor, the journal and the file of findings."""

import pytest

from agent.runtime.store.findings_file import FILE_NAME, read_findings
from agent.runtime.store.journal_file import read_journal
from agent.wording import acting as words

FINDING = {"id": "0123456789ab", "tag": "PT1", "outcome": "corrected"}


@pytest.fixture
def site(start_site, users):
    """One tag is in alarm in two sections."""
    site = start_site({"boiler": "PT1", "header": "PT1"}, users=users)
    site.cycle(21, 21)
    site.alarm, site.session = {"alarm": site.panels()["alarms"]["cards"][0]["key"]}, site.log_in()
    return site


def journal(site):
    site.cycle()
    return [(row["event"], row["section"], row["by"]) for row in read_journal(site.config.state_dir, after=2)]


def findings(site):
    return read_findings([site.config.state_dir], pytest.fail)


def test_a_command_reaches_the_whole_incident_in_the_user_s_name(site):
    assert site.post("acknowledge", site.alarm, site.session)[0] == 200
    assert site.post("acknowledge", site.alarm, site.session) == (409, f"{words.ALARM_CHANGED}\n")
    olga = site.log_in("olga")
    assert site.post("shelve", site.alarm | {"duration": "1h"}, olga)[0] == 200
    assert {each["shelved_until"] for each in site.json("status")["alarms"]} == {site.clock.wall() + 3600}
    assert site.headline()[0] == ("No alarm sounds; 1 silenced", "idle")
    assert site.post("unshelve", site.alarm, olga)[0] == 200
    assert journal(site) == [
        (event, section, by)
        for event, by in (("acknowledge", "ann"), ("shelve", "olga"), ("unshelve", "olga"))
        for section in ("boiler", "header")
    ]


def test_no_alarm_is_meant_by_an_empty_name_and_no_shelf_is_for_ever(site):
    assert [site.post("acknowledge", fields, site.session)[0] for fields in ({}, {"alarm": "PT1"})] == [409, 409]
    assert {site.post("shelve", site.alarm | {"duration": each}, site.session)[0] for each in ("", "8d", "0")} == {400}
    assert journal(site) == []


def test_a_finding_is_stored_once_ends_the_alarm_and_can_be_withdrawn_by_its_author(site):
    typed = FINDING | {"as_found": " 20,5", "as_left": "\u22120.1", "note": "=WO 1\n<b>é</b>"}
    assert "PT1 was corrected (as found +20.5 bar" in site.post("finding", typed, site.session)[1]
    assert words.ENTERED_ALREADY in site.post("finding", typed, site.session)[1]
    (found,) = findings(site)
    assert (found.as_found, found.as_left, found.by, found.note) == (20.5, -0.1, "ann", "=WO 1 <b>é</b>")
    assert len((site.config.state_dir / FILE_NAME).read_text().splitlines()) == 1
    site.cycle(1, 1)
    assert site.headline()[0] == ("No alarms", "")
    assert {("finding", "boiler", "ann"), ("close", "header", "ann")} <= set(journal(site))

    assert site.post("withdraw", {"finding": found.id}, site.log_in("tom")) == (403, f"{words.NOT_OWN}\n")
    assert site.post("withdraw", {"finding": "other"}, site.session)[0] == 404
    assert site.post("withdraw", {"finding": found.id}, site.session)[0] == 200
    assert (findings(site)[0].withdrawn is None, journal(site)[-1]) == (False, ("retract", "header", "ann"))


@pytest.mark.parametrize(
    ("fields", "status", "said"),
    [
        ({"tag": "PT9"}, 404, words.NOT_WATCHED),
        ({"tag": "", "section": "other", "outcome": "process-changed"}, 404, words.NOT_WATCHED),
        ({"tag": "", "section": "boiler"}, 400, words.NO_OUTCOME),
        ({"outcome": ""}, 400, words.NO_OUTCOME),
        ({"id": "../x"}, 400, words.NOT_A_FORM),
        ({"as_found": "nan"}, 400, "As found: give reading less truth as a number"),
        ({"as_left": "1,250"}, 400, "As left: 1,250 could mean 1.250 or 1250"),
        ({"note": "x" * 1001}, 400, "Note: write at most 1,000 printable characters"),
        ({"note": "\x1b[2J \ud800"}, 400, "Note: write at most 1,000 printable characters"),
    ],
)
def test_a_bad_finding_is_refused_with_its_cure(site, fields, status, said):
    answer = site.post("finding", FINDING | fields, site.session)
    assert (answer[0], answer[1][: len(said)], findings(site)) == (status, said, [])


def test_a_finding_that_cannot_be_stored_says_so_and_changes_nothing(site):
    (site.config.state_dir / FILE_NAME).mkdir()
    assert site.post("finding", FINDING, site.session) == (507, f"{words.NOT_STORED}\n")
    assert journal(site) == []
