import base64
import re
import shutil
from xml.etree import ElementTree

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from tests.support import ODD_GENES, ODD_GROUPS, ROOT, pairs, tolerates

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
SVG = "{http://www.w3.org/2000/svg}"
LAPTOP, PHONE = 1280, 375
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def open_report(browser, tmp_path, request):
    """Open a report offline, and fail on any script error, dialog or request."""
    problems = []
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda what: problems.append(what))
        local = ("file:", "data:", "blob:")
        page.on("request", lambda asked: asked.url.startswith(local) or problems.append(asked))

        def open_report(net, figures=False, **options):
            if not figures:
                request.getfixturevalue("blank_figures")
            page.goto(fb.write_report(net, tmp_path / "report.html", **options).as_uri())
            return page

        yield open_report
    assert not problems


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


@pytest.fixture(scope="module")
def study():
    """Simulated donors, in whom the treatment doubles the first programme, and all that a report can take."""
    adata = fb.datasets.donors(100, [8, 8], n_changed=0, n_groups=3)
    treated = (adata.obs["condition"] == "treated").to_numpy()
    adata.X = adata.X.multiply(np.where(treated[:, None] & (np.arange(100) < 6), 2, 1)).tocsr()
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories(["Mono", "ProMono", "CD4 T"])
    adata.var_names = ["MPO", "G1", "G2", "G3", "G4", "G5", "TMPO", *adata.var_names[7:-2], "RPL13", "Unchosen"]
    net = fb.infer(adata, "cell_type", covariates="sample", mask_var=np.arange(100) < 99, exclude="ribosomal")
    first = list(adata.var_names[:6])
    return net, {
        "comparison": fb.compare(adata, "cell_type", condition="condition", sample="sample", reference="control"),
        "modules": fb.membership(net, adata),
        "gene_sets": {"granules": first, "other": net.genes[50:]},
        "regulons": {"CEBPA": first, "PAX5": net.genes[60:]},
    }


def test_tables_page_sort_filter_and_download(oddly_named, open_report):
    net = fb.get.networks(oddly_named)
    edges, page = net.edges(), open_report(net)
    assert column(page, "edges", 1) == edges["source"][:15].tolist()
    page.click("#edges button:text('Next')")
    assert column(page, "edges", 2) == edges["target"][15:30].tolist()
    table = saved(page, "edges")
    assert not table[["source", "target"]].stack().str.match("[=+@-]").any()
    pd.testing.assert_frame_equal(table[edges.columns].replace("^'", "", regex=True), edges)

    page.click("#edges th:has-text('weight') button")
    assert list(map(float, column(page, "edges", 4))) == pytest.approx(list(edges["weight"].nsmallest(15)), abs=0.001)
    page.fill("#edges input", "=1+1 nk/t")
    assert column(page, "edges", 3) == ["NK/T"] * len(net.neighbors("=1+1", "NK/T"))
    page.fill("#edges input", "qvalue<1e-6")
    assert len(saved(page, "edges")) == (edges["qvalue"] < 1e-6).sum() > 0


def test_network_filters_zooms_and_names_partners(oddly_named, open_report):
    net = fb.get.networks(oddly_named)
    table, page, gene = net.consensus(), open_report(net), ODD_GENES[6]
    assert len(drawn(page)[0]) == len(table)
    page.select_option("#pattern", "shared")
    assert len(drawn(page)[0]) == (table["pattern"] == "shared").sum() < len(table)
    page.select_option("#pattern", "")
    page.select_option("#group", index=2)
    page.fill("#qvalue", "0.0001")
    lines, labels = drawn(page)
    assert 0 < len(lines) == (net.edges("NK_T")["qvalue"] <= 1e-4).sum() < len(net.edges("NK_T"))

    x, y = page.evaluate("onScreen(view.nodes[0])")
    page.click("#network", position={"x": x, "y": y})
    assert page.input_value("#gene") in labels
    page.click("#closer")
    assert len(drawn(page)[0]) < len(lines)

    page.fill("#gene", gene)
    assert page.inner_text("#partners h3") == gene
    for group, line in zip(net.groups, page.locator("#partners p:has(b)").all(), strict=True):
        partners = set(net.neighbors(gene, group)[["source", "target"]].stack()) - {gene}
        assert set(line.locator("button").all_text_contents()) == partners


def test_every_section_fits_and_names_stay_text(oddly_named, open_report):
    net = fb.get.networks(oddly_named)
    donors = fb.datasets.donors(60, [8, 8], n_changed=3)
    donors.obs[MARKUP] = donors.obs["condition"]
    fb.compare(donors, "cell_type", condition=MARKUP, sample="sample")
    sets = {MARKUP: net.modules().query("module == 0")["gene"], "other": net.genes[:20]}
    known = {"<b>known</b>": net.edges()[::2]}
    page = open_report(net, figures=True, reference=known, adata=oddly_named, gene_sets=sets, comparison=donors)
    assert page.locator("script").count() == 2
    assert page.locator("img").count() == page.locator("figcaption").count() >= 12
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert all(text in page.inner_text("body") for text in ("<b>known</b>", *ODD_GROUPS))
    assert MARKUP in column(page, "enrichment", 2)
    for width in (LAPTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == width
        for link in page.locator("nav a").all():
            link.click()
            assert page.locator(f"{link.get_attribute('href')} h2").bounding_box()["y"] < 700
    assert ElementTree.parse(download(page, "[data-figure]")).getroot().tag == f"{SVG}svg"
    methods = page.inner_text("#methods")
    assert all(text in methods for text in ("900 cells", "60 genes", "q ≤ 0.05", f"effect of {MARKUP}", "16 samples"))
    assert "Lause" not in page.inner_text("#methods-section")
    assert "Smyth GK" in page.inner_text("#methods-section")


def test_all_of_5000_edges_are_drawn_and_those_that_failed_are_dashed(open_report):
    net = fb.infer(fb.datasets.shared_graphs(500, [200, 200]), "cell_type", n_edges=5000)
    page, pairs = open_report(net), net.consensus()
    lines = drawn(page)[0]
    assert len(lines) == len(pairs) >= 4990
    assert sum(line.get("stroke-dasharray") == "none" for line in lines) == (pairs["qvalue"] <= 0.05).sum()
    assert "no control of their error rate" in page.inner_text("#methods")
    picture = "document.getElementById('network').toDataURL()"
    before = page.evaluate(picture)
    page.drag_and_drop("#network", "#network", source_position={"x": 50, "y": 50}, target_position={"x": 200, "y": 90})
    page.wait_for_timeout(300)
    assert page.evaluate(picture) != before


@tolerates(".*exact copies")
def test_a_failed_check_comes_before_the_findings(counts, open_report):
    net = fb.infer(counts[list(range(1000)) * 2].to_memory(), "cell_type")
    summary = open_report(net).inner_text("#summary-section")
    assert summary.index(net.checks().query("not passed")["advice"].iloc[0]) < summary.index("The main programmes")


def test_zero_edges(empty_net, open_report):
    page = open_report(empty_net, figures=True)
    assert page.inner_text("#shown") == "0 edges among 0 genes."
    assert "No rows" in page.inner_text("#edges")


def test_the_summary_leads_with_findings_and_a_module_opens_from_it(study, open_report):
    net, options = study
    page = open_report(net, **options)
    summary, table = page.inner_text("#summary-section"), net.modules()
    name = table.set_index("gene").loc["MPO", "name"]
    assert "Every check passed" in summary
    assert re.search(rf"{name} has 6 genes. It is enriched for granules .* targets of CEBPA\.", summary)
    assert re.search(r"is higher in treated than in control in 3 groups, most of all in .* \([12]\.\d-fold", summary)

    page.click(f"#summary-section button:text('{name}')")
    panel, genes = page.inner_text("#partners"), set(table.query("name == @name")["gene"])
    assert all(text in panel for text in (f"Module {name}", "granules (6 genes", "CEBPA (6 targets", *genes))
    assert page.locator("#partners table").first.locator("tr").count() == 4
    inside = net.consensus()[["source", "target"]].isin(genes).all(axis=1)
    lines, labels = drawn(page)
    assert (len(lines), len(saved(page, "consensus")), set(labels)) == (inside.sum(), inside.sum(), genes)
    figure = ElementTree.parse(download(page, "#save"))
    assert name in figure.find(".//*[@id='title']").text
    assert {name, "positive partial correlation"} <= set(figure.find(".//*[@id='legend']").itertext())


def test_every_module_has_its_own_colour_in_the_legend(open_report):
    net = fb.infer(fb.datasets.shared_graphs(600, [400, 400]), "cell_type")
    colors = (
        open_report(net).locator("#legend i").evaluate_all("all => all.map(i => getComputedStyle(i).backgroundColor)")
    )
    assert len(set(colors)) == len(colors) == net.modules()["module"].nunique() + 1 > 20


def test_conditions_come_in_order_and_say_what_no_finding_means(study, open_report):
    page = open_report(study[0], **study[1])
    tables = page.locator("#conditions-section .table").evaluate_all("all => all.map(each => each.id)")
    assert tables == ["changed-activity", "changed-modules", "changed-genes", "changed-edges"]
    assert "does not show that nothing changes" in page.inner_text("#conditions-section")
    assert column(page, "changed-activity", 7)[:3] == ["True"] * 3


def test_two_groups_are_compared_as_differential_does(net, open_report):
    page = open_report(net)
    page.select_option("#first", label="C")
    page.select_option("#second", label="A")
    table, expected = saved(page, "two-groups"), net.differential("C", "A")
    differing, both = pairs(expected.query("significant")), pairs(net.edges("A")) & pairs(net.edges("C"))
    assert (pairs(table), pairs(table.query("verdict == 'differs'"))) == (pairs(expected), differing)
    assert pairs(table.query("verdict == 'shared'")) == both - differing
    assert f"share {len(both - differing)} pairs and differ in {len(differing)}." in page.inner_text(
        "#two-groups-outcome"
    )
    page.select_option("#verdict", "cannot be told")
    assert 0 < len(saved(page, "two-groups")) == len(expected) - len(both | differing)


@pytest.mark.parametrize(
    ("typed", "query"),
    [
        ("MPO", "source == 'MPO' or target == 'MPO'"),
        ("mono", "group == 'Mono'"),
        ("CD4 T", "group == 'CD4 T'"),
        ("qvalue < 1e-3", "qvalue < 1e-3"),
        ("group = cd4 t  weight >=0.1 TMPO", "group == 'CD4 T' and weight >= 0.1 and source == 'TMPO'"),
        ("Pro", "group == 'ProMono'"),
    ],
)
def test_filters_match_whole_names_and_take_spaces(study, open_report, typed, query):
    page, edges = open_report(study[0]), study[0].edges()
    page.fill("#edges input", typed)
    assert 0 < len(saved(page, "edges")) == len(edges.query(query)) < len(edges)


def test_a_gene_is_found_by_any_of_its_names(open_report):
    adata = fb.datasets.donors(n_genes=60, n_donors=[2, 2], n_changed=0)
    adata.var_names = [f"HLA.D{at}_ENSG{at:011}" for at in range(60)]
    page = open_report(fb.infer(adata, "cell_type"))
    for typed in ("hla-d1", "ENSG00000000001.7"):
        page.fill("#gene", typed)
        assert page.inner_text("#partners h3") == "HLA.D1_ENSG00000000001"
        page.fill("#edges-filter", typed)
        found = saved(page, "edges")[["source", "target"]]
        assert len(found)
        assert (found == "HLA.D1_ENSG00000000001").any(axis=1).all()


def test_a_gene_that_is_not_shown_gets_the_reason_in_view_on_a_phone(study, open_report):
    page, lonely = open_report(study[0]), study[0].degree("consensus").idxmin()
    page.set_viewport_size({"width": PHONE, "height": 600})
    reasons = {
        "nothing": "knows no gene called",
        "unchosen": "not chosen",
        "RPL13": "exclude",
        lonely: "no proved edge",
    }
    for gene, reason in reasons.items():
        page.fill("#gene", gene)
        assert reason in page.inner_text("#partners")
        assert 0 < page.locator("#partners h3").bounding_box()["y"] < 320


@pytest.mark.parametrize("leave", ["a link in the page", "another page"])
def test_back_brings_controls_view_and_file_back_together(net, open_report, tmp_path, leave):
    page = open_report(net)
    page.select_option("#group", label="B")
    page.fill("#qvalue", "0.0001")
    page.fill("#edges input", "weight > 0")
    if leave == "another page":
        (tmp_path / "other.html").write_text("<p>Elsewhere</p>")
        page.goto((tmp_path / "other.html").as_uri())
    else:
        page.click("nav a:text('Checks')")
        page.select_option("#group", label="C")
    page.go_back()
    expected = net.edges("B").query("qvalue <= 1e-4")
    assert (page.inner_text("#group :checked"), page.input_value("#qvalue")) == ("B", "0.0001")
    assert len(drawn(page)[0]) == len(pd.read_csv(download(page, "#save-edges"))) == len(expected)
    assert pairs(saved(page, "edges")) == pairs(expected.query("weight > 0"))


def test_another_group_is_fitted_to_the_view(net, open_report):
    page = open_report(net)
    page.click("#closer", click_count=3)
    assert len(drawn(page)[0]) < len(net.consensus())
    page.select_option("#group", label="B")
    assert len(drawn(page)[0]) == len(net.edges("B"))


def test_the_keyboard_alone_keeps_a_visible_focus(study, open_report):
    page = open_report(study[0])
    for _ in range(page.locator("nav a").count() + 1):
        page.keyboard.press("Tab")
    name = focused(page)
    page.keyboard.press("Enter")
    assert focused(page) == f"Module {name}"
    page.keyboard.press("Tab")
    gene = focused(page)
    page.keyboard.press("Enter")
    assert focused(page) == page.input_value("#gene") == gene
    page.focus("#groups [data-step='1']")
    page.keyboard.press("Enter")
    assert (focused(page), len(column(page, "groups", 1))) == ("Next", 3)


def test_the_text_of_every_figure_is_legible(study, open_report):
    page = open_report(study[0], figures=True, **study[1])
    for width in (LAPTOP, PHONE):
        page.set_viewport_size({"width": width, "height": 700})
        for source, shown in page.evaluate("[...document.images].map(image => [image.src, image.clientWidth])"):
            picture = base64.b64decode(source.partition(",")[2]).decode()
            smallest = min(map(float, re.findall(r"font(?:-size)?: (?:\d+ )?([\d.]+)px", picture)))
            assert smallest * shown / float(re.search(r'width="([\d.]+)pt', picture)[1]) > 11.9


def test_caveats_show_on_the_edges(open_report):
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v3.h5ad"))
    page, marked = open_report(net), net.consensus().query("caveat != ''")
    assert sum(line.get("stroke-dasharray") != "none" for line in drawn(page)[0]) == len(marked) > 0
    page.fill("#gene", marked["source"].iloc[0])
    assert "one sample" in page.inner_text("#partners")
    page.fill("#gene", "")
    page.check("#sound")
    assert len(drawn(page)[0]) == len(saved(page, "consensus")) == len(net.consensus()) - len(marked)


def test_direct_links_are_drawn_apart_and_can_be_shown_alone(open_report):
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v5.h5ad"))
    page, direct = open_report(net), net.consensus()["direct"]
    assert len(drawn(page)[0]) == len(direct) > direct.sum() > 0
    page.check("#direct")
    assert len(drawn(page)[0]) == len(saved(page, "consensus")) == direct.sum()
