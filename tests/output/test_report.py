import os
import re
import shutil
from pathlib import Path

import pytest
import tomlkit
from models import DRAIN, ECONOMICS, SIR, case, merged, variant

import ocp

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--disable-gpu",  # the figures are SVG, and to emulate a GPU is slow
    "--disable-software-rasterizer",
]
HOSTILE = "</script><img src=x onerror=\"document.title='run'\"><b>$x$"


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM and not os.environ.get("OCP_SKIP_NOTHING"):
        pytest.skip("no Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM, args=QUIET)


def test_the_report_in_a_browser(cli, browser, coarse_frontier):
    tables = merged(
        SIR,
        time={"unit": HOSTILE},
        controls={"u": {"min": 0, "max": 0.7, "label": HOSTILE}},
        economics=ECONOMICS | {"currency": HOSTILE, "unit": "cases", "outcomes": {"d": "doses"}},
        labels={"d": HOSTILE, "I": HOSTILE},
        strategies={HOSTILE: ["u", "v"]},
        epidemic={"infected": ["I"], "new_infections": {"I": "infections"}},
        uncertainty={"beta": {"uniform": [0.35, 0.45]}},
    )
    Path("p.toml").write_text(tomlkit.dumps({"name": HOSTILE, **tables}))
    file = Path(
        cli("report", "p.toml", "--samples", 20, "--wtp", 5, "--json").data["report"]
    ).resolve()
    faults = []
    with browser.new_page() as page:
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("file:", "data:")) or faults.append(request.url)
            ),
        )
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(file.as_uri())
            page.wait_for_selector("#plane .scatterlayer .point")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.title() == page.inner_text("h1") == HOSTILE and page.locator("img").count() == 3
        assert page.locator("h2").first.inner_text() == "Recommendation"
        assert page.locator(".js-plotly-plot").count() == 2 + 3 + 1 + 1 + 1 + 2
        assert page.locator("#plane .textpoint").last.text_content() == HOSTILE
        assert (
            page.inner_text("#choice")
            == f"At 5 {HOSTILE} per case averted, the best choice of these strategies is {HOSTILE}."
        )
        page.locator("#wtp").fill("0")
        assert page.inner_text("#choice").endswith("is none.")
        assert page.pdf().startswith(b"%PDF") and faults == []


def test_a_model_with_no_objective_still_gets_a_report():
    page = ocp.report(ocp.Problem.from_dict({key: SIR[key] for key in SIR if key != "objective"}))
    assert "no policy to recommend" in page and "dI/dt = infections - gamma*I" in page


def test_a_minister_reads_one_screen_on_a_phone_or_on_paper(tmp_path, browser, coarse_frontier):
    file = tmp_path / "report.html"
    file.write_text(ocp.report(ocp.load(case("ministry_fortnightly")), samples=100), "utf-8")
    with browser.new_page() as page:
        for width, height in ((1280, 720), (390, 844)):
            page.set_viewport_size({"width": width, "height": height})
            page.goto(file.as_uri())
            box = page.locator("#recommendation").bounding_box()
            assert box["y"] + box["height"] <= height
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        opening = page.inner_text("#recommendation")
        for words in ("vaccine[0-19]", "vaccine[65+]", "distancing", "Half, 75 million", "Double"):
            assert words in opening
        assert re.search(r"a [345]\d% chance of breaking doses <= supply", opening)
        headings = page.locator("h2").all_inner_texts()
        assert headings[1:4] == ["The plan", "Other budgets", "The limits"]
        charts = page.locator("#limits .js-plotly-plot")
        assert [chart.locator(".scatterlayer .trace").count() for chart in charts.all()] == [3] * 3
        assert "shadow price" not in page.inner_text("body").lower()
        page.click("#appendix summary")
        assert "shadow price" in page.inner_text("#appendix")

        page.set_viewport_size({"width": 680, "height": 1009})  # A4, less its margins
        page.emulate_media(media="print")
        page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.evaluate("document.documentElement.scrollWidth") <= 680
        size = re.search(rb"MediaBox \[0 0 (\d+)\S* (\d+)", page.pdf(prefer_css_page_size=True))
        assert [int(side) for side in size.groups()] == pytest.approx([595, 842], abs=1)


def test_other_budgets_come_from_the_file_or_from_the_frontier():
    """The effect is the root of 3 times the cost."""
    economics = {"cost": "1e6*u^2", "burden": "3000*x", "currency": "EUR", "unit": "cases"}
    page = ocp.report(variant(DRAIN, economics=economics), wtp=400)
    assert "costs 120,000 EUR and averts 600 cases" in page
    assert "Half, 60,000 EUR</b>: averts 176 fewer cases" in page
    assert "Double, 240,000 EUR</b>: averts 249 more cases" in page
    limits = {"integral": ["1e6*u^2 <= 30000"]}
    capped = variant(DRAIN, economics=economics, constraints=limits, objective={"running": "x"})
    with ocp.parallel(1):
        page = ocp.report(capped, wtp=400)
    assert "Half, 15,000 EUR</b>: averts 87.9 fewer cases" in page
    assert "Double, 60,000 EUR</b>: averts 124 more cases" in page
