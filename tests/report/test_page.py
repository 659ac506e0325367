import base64
import re
from xml.etree import ElementTree

import anndata as ad
import pandas as pd
import pytest

import fasjem_bio as fb
from tests.support import ODD_GENES, ODD_GROUPS, ROOT, pairs
from tests.support.browser import LAPTOP, PHONE, SVG, column, download, drawn, focused, saved

MARKUP = "<img src=x onerror=alert(1)>"
LENT_AND_OWN = ("lent by other groups", "the group's own")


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

    page.click("button:text('Reset')")
    page.fill("#gene", gene)
    assert page.inner_text("#partners h3") == gene
    for group, line in zip([None, *net.groups], page.locator("#partners p:has(b)").all(), strict=True):
        partners = set(net.neighbors(gene, group)[["source", "target"]].stack()) - {gene}
        assert set(line.locator("button").all_text_contents()) == partners


@pytest.mark.parametrize("group", [None, "C"])
def test_drawing_panel_tables_and_files_follow_the_same_controls(net, open_report, group):
    page, gene = open_report(net), net.hubs("A")["gene"].iloc[0]
    if group:
        page.select_option("#group", label=group)
    page.fill("#gene", gene.lower())
    page.fill("#qvalue", "0.01")
    rows, every = net.edges(group).query("qvalue <= 0.01 and (source == @gene or target == @gene)"), net.consensus()
    every = every.query("source == @gene or target == @gene")
    expected = pairs(rows if group else every.query("qvalue <= 0.01"))
    assert 0 < len(expected) < len(every)
    lines, labels = drawn(page)
    assert (len(lines), set(labels)) == (len(expected), set().union(*expected))
    assert pairs(pd.read_csv(download(page, "#save-edges"))) == pairs(saved(page, "consensus")) == expected
    assert (
        saved(page, "edges")[["source", "target", "group"]].to_numpy().tolist() == rows.iloc[:, :3].to_numpy().tolist()
    )
    in_panel = page.locator("#partners p:has(b)")
    assert in_panel.count() == (1 if group else 4)
    assert {frozenset((gene, name)) for name in in_panel.first.locator("button").all_text_contents()} == expected
    assert f"leave {len(expected)} of its {len(every)} partners" in page.inner_text("#partners")
    page.click("#partners button:text('Show all')")
    assert pairs(saved(page, "consensus")) == pairs(every)


def test_own_and_lent_edges_differ_in_the_drawing_and_both_legends(net, open_report):
    page, edges = open_report(net), net.edges("C")
    assert "lent" not in page.inner_text("#lines")
    page.select_option("#group", label="C")
    assert sum(line.get("stroke-dasharray") != "none" for line in drawn(page)[0]) == (~edges["own"]).sum() > 0
    legend = ElementTree.parse(download(page, "#save")).find(".//*[@id='legend']")
    assert all(text in {*legend.itertext()} and text in page.inner_text("#lines") for text in LENT_AND_OWN)
    page.check("#own")
    assert pairs(saved(page, "edges")) == pairs(edges.query("own"))


def test_the_title_of_a_saved_detail_counts_what_it_shows(net, open_report):
    page, total = open_report(net), len(net.consensus())

    def title():
        return ElementTree.parse(download(page, "#save")).find(".//*[@id='title']").text

    assert title() == f"All groups: {total} edges"
    page.click("#closer", click_count=2)
    lines, labels = drawn(page)
    assert 0 < len(lines) < total
    assert re.fullmatch(
        rf"All groups: a detail with {len(labels)} of \d+ genes and {len(lines)} of {total} edges", title()
    )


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
            assert page.locator(f"{link.get_attribute('href')} > :first-child").bounding_box()["y"] < 700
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
    assert column(page, "changed-activity", 4)[:3] == ["higher"] * 3


def test_two_groups_are_compared_as_differential_does(net, open_report):
    page = open_report(net)
    page.select_option("#first", label="C")
    page.select_option("#second", label="A")
    table, expected = saved(page, "two-groups"), net.differential("C", "A")
    differing, both = pairs(expected.query("significant")), pairs(net.edges("A")) & pairs(net.edges("C"))
    shared = (pairs(net.edges("A").query("own")) & pairs(net.edges("C").query("own"))) - differing
    assert (pairs(table), pairs(table.query("verdict == 'differs'"))) == (pairs(expected), differing)
    assert pairs(table.query("verdict == 'shared'")) == shared
    assert pairs(table.query("verdict == 'lent'")) == both - differing - shared != set()
    assert pairs(table.query("edge_first == 'lent'")) == pairs(net.edges("C").query("not own"))
    words = page.inner_text("#two-groups-outcome")
    assert f"share {len(shared)} pairs that each proves by itself, and differ in {len(differing)}." in words
    assert f"Both have {len(both - differing - shared)} further pairs" in words
    page.select_option("#verdict", "cannot be told")
    assert 0 < len(saved(page, "two-groups")) == len(expected) - len(both | differing)


def test_each_pair_that_cannot_be_told_has_its_own_reason(gaussian, open_report):
    gene = fb.infer(gaussian, "cell_type", inplace=False).hubs("A")["gene"].iloc[0]
    gaussian.X[(gaussian.obs["cell_type"] == "B").to_numpy(), gaussian.var_names.get_loc(gene)] = 0
    page = open_report(fb.infer(gaussian, "cell_type", n_edges=300))
    table = saved(page, "two-groups").query("verdict == 'cannot be told'")
    sides, has_gene = table[["edge_first", "edge_second"]], (table[["source", "target"]] == gene).any(axis=1)
    for words, rows in (
        ("could not be tested", has_gene),
        ("did not pass", (sides == "did not pass").any(axis=1) & ~has_gene),
        ("only one group", sides.isin(["own", "lent"]).any(axis=1) & (sides == "none").any(axis=1)),
    ):
        assert table["reason"].str.contains(words).tolist() == rows.tolist()
        assert re.search(
            rf"For {rows.sum()} pairs? it cannot be told: [^.]*{words}", page.inner_text("#two-groups-outcome")
        )


def test_two_single_samples_cannot_be_told_apart_for_that_reason(counts, open_report):
    counts.obs["condition"] = counts.obs["sample"] = counts.obs["cell_type"]
    table = saved(open_report(fb.infer(counts, "condition")), "two-groups").query("verdict == 'cannot be told'")
    assert set(table["reason"]) == {"each group is a single sample, so no difference can be tested"}


def test_a_filter_says_what_it_did_not_understand(study, open_report):
    page = open_report(study[0])
    for typed, words in {
        "fdr < 0.05": "Not understood: “fdr” is no column. This table has source, target",
        "MPO pval<0.05": "Not understood: “pval” is no column",
        "qvalue < small": "Not understood: “small” is no number",
        "group > Mono": "That column holds words",
        "group = Nono": "Not understood: “nono”. No row has it",
        "MPO or TMPO": "Not understood: “or”",
        "MPO XYZ": "Not understood: “xyz”",
        "RPL13": "No rows",
        "qvalue > 1": "No rows",
    }.items():
        page.fill("#edges input", typed)
        assert words in page.inner_text("#edges [role=status]")
    page.fill("#qvalue", "5")
    assert "q-value was not understood" in page.inner_text("#shown")


def test_a_cut_list_says_so_and_leads_to_the_rest(study, open_report):
    net, genes = study[0], study[1]["gene_sets"]["granules"]
    page = open_report(net, gene_sets={f"set {at}": genes for at in range(62)})
    n_modules, summary = net.modules()["module"].nunique(), page.inner_text("#main-programmes")
    assert f"4 of {n_modules} modules" in summary
    assert "set 0 and 61 more" in summary
    page.click("#main-programmes a")
    assert page.locator("#modules").bounding_box()["y"] < 100
    assert len(saved(page, "modules")) == len(saved(page, "coherence")) / 3 == n_modules
    page.click("#main-programmes li button")
    assert page.locator("#partners li").count() == 5
    page.click("#partners p:has-text('5 of 62') button")
    assert page.locator("#partners li").count() == 62
    assert page.evaluate("[...document.links].filter(link => !document.querySelector(link.hash)).length") == 0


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
