"""The page in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from agent.runtime.store.journal_file import read_journal
from tests.agent.runtime.web.conftest import PASSWORD

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PHONE = {"width": 360, "height": 700}
MANY = {f"unit{index:02}": f"PT{index:02}" for index in range(12)}
expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def browser(require):
    chromium = shutil.which("chromium")
    require(chromium, "chromium is not on PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=FLAGS) as browser:
        yield browser


@pytest.fixture
def page(browser):
    page, errors = browser.new_page(timezone_id="Asia/Tokyo"), []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
    yield page
    page.close()
    assert not errors


def update(page):
    """As when its tab comes to the front, which spares the wait for the next poll."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def log_in(page, password=PASSWORD):
    page.get_by_label("Name").fill("ann")
    page.get_by_label("Password").fill(password)
    page.keyboard.press("Enter")


@pytest.mark.usefixtures("zone")
def test_a_fault_appears_with_what_to_do_in_one_time_zone_and_markup_as_text(start_site, page):
    section, tag = "<i>a&b</i> #1/ü?", '<img src="x" onerror="document.title=1">'
    site = start_site({"boiler": "PT1", section: tag})
    site.cycle(1, 1)
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(site.url)
    expect(page.locator("#headline")).to_contain_text("No alarms")

    site.cycle(1, 21)
    card = page.locator(".card")
    expect(card).to_contain_text(f"What to do: Check {tag} against a reference")
    expect(card).to_contain_text(f"To acknowledge, run: plantwatch acknowledge CONFIG '{tag}'")
    for part in (card, page.locator("#updated"), page.locator("#panel-history")):
        expect(part).to_contain_text("23:13")
        expect(part).to_contain_text("CET")
    for link, title in (("Why?", f"Why {section} alarmed"), (section, section), (tag, tag)):
        card.get_by_role("link", name=link, exact=True).click()
        expect(page.locator("h1")).to_contain_text(title)
        expect(page.locator(".legend").first).to_contain_text("Reading")
        assert page.locator("img, i").count() == 0
    assert page.locator("#panel-now .drawing path.reading").get_attribute("d").count("L") == 1
    page.get_by_role("button", name="Read-only").click()
    expect(page.get_by_role("status")).to_contain_text("names no `metrics.users`")
    assert all(url.startswith(site.url) for url in requested)


def test_on_a_phone_alarms_come_first_and_what_is_tapped_opens_in_view(start_site, page):
    site = start_site(MANY)
    site.cycle(1, 21, times=2)
    page.set_viewport_size(PHONE)
    page.goto(site.url)
    expect(page.locator(".card .message")).to_be_in_viewport(ratio=1)
    for link, title in ((page.locator("#panel-sections a").nth(8), "unit07"), (page.get_by_text("Why?"), "Why")):
        link.click()
        expect(page.locator("h1")).to_contain_text(title)
        expect(page.locator("h1")).to_be_in_viewport(ratio=1)
        box, label = page.locator(".drawing").bounding_box(), page.locator(".drawing text").first.bounding_box()
        assert (box["width"] > 240, label["height"] >= 13, label["x"] >= 0) == (True, True, True)
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        page.go_back()


def test_every_alarm_is_printed(start_site, page):
    site = start_site(MANY)
    site.cycle(21, 21)
    page.goto(site.url)
    page.emulate_media(media="print")
    expect(page.locator(".card:visible")).to_have_count(12)
    clipped = (
        "[...document.querySelectorAll('main, main *')].filter((e) => getComputedStyle(e).overflowY !== 'visible')"
    )
    assert page.evaluate(f"{clipped}.length") == 0
    assert page.locator(".card").first.bounding_box()["y"] < page.locator("#panel-sections").bounding_box()["y"]
    expect(page.locator("#updated")).to_be_visible()


def test_a_damaged_link_says_so_and_the_agent_is_not_lost(start_site, page):
    site = start_site({"boiler": "PT1"})
    site.cycle(1, 21)
    for place, title in (
        ("section=boiler&raised=17000x&opened_as=PT1", "No such alarm"),
        ("tag=%E0%A4", "No such instrument"),
        (f"section=boiler&raised={'9' * 30_000}", "No such alarm"),
        ("section=", "No such section"),
    ):
        page.goto(f"{site.url}#{place}")
        expect(page.locator("h1")).to_have_text(title)
        expect(page.locator("#headline")).to_contain_text("1 alarm")


def test_focus_and_the_search_stay_through_updates(start_site, page):
    site = start_site({"boiler": "PT1", "cooler": "PT2"})
    site.cycle(1, 1)
    page.goto(site.url)
    links = page.locator("#panel-sections a")
    links.first.focus()
    page.keyboard.press("Tab")
    page.evaluate("window.held = document.activeElement")
    site.cycle(1, 21)  # its row changes, and moves to the top
    update(page)
    expect(links.first).to_contain_text("cooler")
    assert page.evaluate("window.held === document.activeElement && held.textContent.includes('in alarm')")

    page.get_by_role("searchbox").press_sequentially("of the boil")
    expect(page.locator("#panel-search b")).to_have_text(["PT1"])
    expect(page.get_by_role("searchbox")).to_be_focused()
    page.go_back()
    expect(links).to_have_count(2)


def test_an_operator_logs_in_to_acknowledge_and_shelves(start_site, page, users):
    site = start_site({"boiler": "PT1"}, users=users)
    site.cycle(1, 21)
    page.goto(site.url)
    page.get_by_role("button", name="Acknowledge").click()
    log_in(page, "wrong horse")
    expect(page.locator("dialog")).to_contain_text("The name or the password is wrong")
    log_in(page)
    expect(page.locator(".card .state")).to_have_text("Medium priority, acknowledged")
    expect(page.locator(".card")).to_be_focused()
    page.reload()
    page.get_by_role("button", name="Shelve").click()
    page.get_by_label("1 day").check()
    page.locator("dialog").get_by_role("button", name="Shelve").click()
    expect(page.locator(".card .state")).to_contain_text("shelved until")
    page.get_by_role("button", name="Log out ann").click()
    expect(page.locator("#account")).to_have_text("Log in")
    assert [(row["event"], row["by"]) for row in read_journal(site.config.state_dir)][1:] == [
        ("acknowledge", "ann"),
        ("shelve", "ann"),
    ]


def test_a_finding_typed_on_a_phone_outlasts_updates_a_lost_agent_a_log_in_and_a_slip(start_site, page, users):
    site, note = start_site({"boiler": "PT1"}, users=users), "WO 7 <b>zeroed</b>"
    site.cycle(1, 21)
    page.set_viewport_size(PHONE)
    page.goto(f"{site.url}#tag=PT1")
    page.get_by_role("button", name="Enter a finding").click()
    form = page.get_by_role("dialog", name="Finding on PT1")
    form.get_by_label("Corrected").check()
    form.get_by_label("As found").fill("20 bar")
    form.get_by_label("Note").fill(note)
    site.cycle(1, 1, times=32)
    update(page)
    expect(page.locator(".card")).to_contain_text("Ended by itself")
    site.web.close()
    form.get_by_role("button", name="Enter").click()
    expect(form).to_contain_text("The agent did not answer")
    site.serve()
    form.get_by_role("button", name="Enter").click()
    log_in(page)
    expect(form).to_contain_text("As found: give reading less truth as a number")
    form.get_by_label("As found").fill("20")
    page.keyboard.press("Enter")
    expect(page.locator("#panel-findings")).to_contain_text(f"By ann. {note}")
    expect(page.locator("#panel-findings")).to_contain_text("PT1 was corrected (as found +20 bar)")
    page.get_by_role("button", name="Withdraw").click()
    page.locator("dialog").get_by_role("button", name="Withdraw").click()
    expect(page.locator("#panel-findings")).to_contain_text("Withdrawn")


def test_nothing_looks_healthy_while_the_agent_is_lost_silent_or_stalled(start_site, page):
    site = start_site({"boiler": "PT1"})
    site.cycle(1, 1)
    page.clock.install()
    page.goto(site.url)

    def warns(title):
        expect(page.get_by_role("alert")).to_contain_text(title)
        expect(page.locator("main")).to_be_hidden()
        assert page.title().startswith(title)

    expect(page.locator("main")).to_be_visible()
    site.web.close()
    warns("Agent lost")
    site.serve()
    expect(page.locator("main")).to_be_visible()

    held = []
    page.route("**/page/screen*", lambda route: held.append(route))
    with page.expect_request("**/page/screen*"):
        page.clock.run_for(1000)
    page.clock.run_for(7000)
    warns("Agent lost")
    site.stop_cycles(then_s=60)
    page.unroute_all(behavior="ignoreErrors")
    warns("Cycles have stopped")
