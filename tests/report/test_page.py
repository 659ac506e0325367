import shutil

import pytest

import fasjem_bio as fb
from tests.support import ODD_GENES, ODD_GROUPS

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")


@pytest.fixture
def open_report(tmp_path):
    """Open a report offline, and fail on any script error, dialog or request."""
    problems = []
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_context(offline=True).new_page()
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda what: problems.append(what))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request))

        def open_report(net, **options):
            page.goto(fb.write_report(net, tmp_path / "report.html", **options).as_uri())
            return page

        yield open_report
        browser.close()
    assert not problems


def column(page, number):
    return page.locator(f"#edges td:nth-child({number})").all_text_contents()


def test_table_and_network_view(oddly_named, open_report):
    net = fb.get.networks(oddly_named)
    edges = net.edges()
    page = open_report(net, reference={"<b>known</b>": edges[::2]}, adata=oddly_named)
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
    assert page.locator("script").count() == 2
    assert all(text in page.inner_text("body") for text in ("recognised as continuous", "<b>known</b>", *ODD_GROUPS))

    assert column(page, 1) == edges["source"][:25].tolist()
    page.click("#next")
    assert column(page, 2) == edges["target"][25:50].tolist()
    page.click("th:has-text('weight') button")
    assert list(map(float, column(page, 4))) == pytest.approx(edges["weight"].nsmallest(25).tolist(), abs=0.001)
    page.fill("#search", "=1+1 nk/t")
    assert column(page, 3) == ["NK/T"] * len(net.neighbors("=1+1", "NK/T"))

    page.select_option("#group", index=2)
    assert page.locator("#network line").count() == min(60, len(net.edges("NK_T")))
    page.fill("#gene", ODD_GENES[6])
    assert set(page.locator("#network text").all_text_contents()) >= {ODD_GENES[6]}
    assert page.locator("#network line").count() == len(net.neighbors(ODD_GENES[6], "NK_T")) > 0
    page.locator("#network g").first.click()
    assert page.input_value("#gene") == ""


def test_zero_edges(empty_net, open_report):
    assert open_report(empty_net).inner_text("#count") == "No edges"
