import os
import shutil
from pathlib import Path

import pytest
import tomlkit
from models import ECONOMICS, SIR, merged

import ocp

CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
]
HOSTILE = "</script><img src=x onerror=\"document.title='run'\"><b>$x$"


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("OCP_SKIP_NOTHING"), reason="no Chromium")
def test_the_report_in_a_browser(cli):
    from playwright.sync_api import sync_playwright

    tables = merged(
        SIR,
        time={"unit": HOSTILE},
        controls={"u": {"min": 0, "max": 0.7, "label": HOSTILE}},
        economics=ECONOMICS,
        strategies={HOSTILE: ["u", "v"]},
        epidemic={"infected": ["I"], "new_infections": {"I": "infections"}},
        uncertainty={"beta": {"uniform": [0.35, 0.45]}},
    )
    Path("p.toml").write_text(tomlkit.dumps({"name": HOSTILE, **tables}))
    file = Path(
        cli("report", "p.toml", "--samples", 20, "--wtp", 5, "--json").data["report"]
    ).resolve()
    with sync_playwright() as driver:
        page, faults = driver.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(), []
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
        assert page.title() == page.inner_text("h1") == HOSTILE and page.locator("img").count() == 2
        assert page.locator("h2").first.inner_text() == "Recommendation"
        assert page.locator(".js-plotly-plot").count() == 2 + 3 + 1 + 1 + 2
        assert page.locator("#plane .textpoint").last.text_content() == HOSTILE
        assert (
            page.inner_text("#choice") == f"At 5 per unit of effect, the best choice is {HOSTILE}."
        )
        page.locator("#wtp").fill("0")
        assert page.inner_text("#choice").endswith("is none.")
        assert page.pdf().startswith(b"%PDF") and faults == []


def test_a_model_with_no_objective_still_gets_a_report():
    page = ocp.report(ocp.Problem.from_dict({key: SIR[key] for key in SIR if key != "objective"}))
    assert "no policy to recommend" in page and "dI/dt = infections - gamma*I" in page
