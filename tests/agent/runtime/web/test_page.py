"""The page in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from agent.runtime.feed import DeliveryStatus

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
expect.set_options(timeout=20_000)


@pytest.fixture
def page(require):
    chromium = shutil.which("chromium")
    require(chromium, "chromium is not on PATH")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium, args=FLAGS) as browser:
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: "Content Security Policy" in message.text and errors.append(message.text))
        yield page
    assert not errors


def test_a_live_fault_shows_with_markup_as_text(start_site, page):
    section, tag = "<i>a&b</i> #1/ü?", '<img src="x" onerror="document.title=1">'
    site = start_site({"boiler": "PT1", section: tag})
    site.cycle(1, 1)
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(site.url)
    expect(page.locator("#alarms")).to_have_text("No alarms.")
    page.locator("#sections button", has_text="boiler").click()
    expect(page.locator("#detail-title")).to_contain_text("boiler: ok")

    site.cycle(1, 21)
    expect(page.locator("#alarms")).to_contain_text("20 ± 0.5 bar")
    page.locator("#alarms button.why").click()
    expect(page.locator("#story")).to_contain_text(tag)
    page.locator("#alarms button").first.click()
    expect(page.locator("#detail-title")).to_contain_text(f"{section}: fault")
    for part in ("#alarms", "#sections", "#history", "#trends"):
        expect(page.locator(part)).to_contain_text(tag)
    assert page.locator("#trends path.measured").get_attribute("d").count("L") == 1
    assert page.locator("img, i").count() == 0
    assert all(url.startswith(site.url) for url in requested)


def test_one_tag_in_two_sections_is_one_item_and_a_failing_destination_shows(start_site, page):
    site = start_site({"boiler": "PT1", "header": "PT1"})
    site.cycle(21, 21)
    site.agent.feed.deliveries = {"workshop": DeliveryStatus(waiting=3, trouble="it answered HTTP 503")}
    page.goto(site.url)
    expect(page.locator("#alarms-title")).to_have_text("Alarms (1)")
    expect(page.locator("#alarms button:not(.why)")).to_have_text(["boiler", "header"])
    expect(page.locator("#destinations")).to_contain_text("3 waiting. Last attempt: it answered HTTP 503")
    status = site.json("status")
    assert (status["alarm_count"], sorted(each["section"] for each in status["alarms"])) == (2, ["boiler", "header"])


def test_a_thousand_sections_are_paged_searched_and_filtered(start_site, page):
    site = start_site({f"unit{index:03}": f"PT{index:03}" for index in range(1000)})
    site.cycle(1, 21)
    page.goto(site.url)
    names = page.locator("#sections button > :first-child")
    expect(names).to_have_text(["unit999", *(f"unit{index:03}" for index in range(49))])
    page.click("#next")
    expect(page.locator("#position")).to_have_text("2 of 20, 1000 sections")
    expect(names.first).to_have_text("unit049")
    page.fill("#search", "pt512")
    expect(names).to_have_text(["unit512"])
    page.fill("#search", "")
    expect(names).to_have_count(50)
    page.locator("#counts button", has_text="fault").click()
    expect(names).to_have_text(["unit999"])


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
    page.route("**/api/**", lambda route: held.append(route))
    with page.expect_request("**/api/**"):
        page.clock.run_for(1000)
    page.clock.run_for(7000)
    warns("Agent lost")
    site.stop_cycles(then_s=60)
    page.unroute_all(behavior="ignoreErrors")
    warns("Cycles have stopped")
