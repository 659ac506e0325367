"""Read a report as it stands in a browser."""

from xml.etree import ElementTree

import pandas as pd

SVG = "{http://www.w3.org/2000/svg}"
LAPTOP, PHONE = 1280, 375


def column(page, table, number):
    return page.locator(f"#{table} td:nth-child({number})").all_text_contents()


def download(page, selector):
    with page.expect_download() as started:
        page.locator(selector).first.click()
    return started.value.path()


def drawn(page):
    """Give the saved figure of the network, as its lines and the place of each label."""
    graph = ElementTree.parse(download(page, "#save")).find(".//*[@id='graph']")
    labels = {text.text: (float(text.get("x")), float(text.get("y"))) for text in graph.iter(f"{SVG}text")}
    return list(graph.iter(f"{SVG}line")), labels


def saved(page, table):
    return pd.read_csv(download(page, f"#{table} [data-download]"), keep_default_na=False)


def focused(page):
    """Give the text of what has the focus, which must be in view and outlined."""
    element = page.locator(":focus")
    assert element.evaluate("each => getComputedStyle(each).outlineStyle") == "solid"
    assert 0 <= element.bounding_box()["y"] < page.viewport_size["height"]
    return element.inner_text()
