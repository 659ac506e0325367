"""What the first screen and the methods say, for each kind of study and each state of a result. Data are simulated."""

import re
from xml.etree import ElementTree

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks.designs import simulated_cohort, simulated_screen
from tests.support import ROOT, pairs, tolerates
from tests.support.browser import LAPTOP, download, drawn, saved

STORED = ROOT / "tests/stored"


def decided(page):
    return dict(zip(*(page.locator(f"#decided {tag}").all_inner_texts() for tag in ("dt", "dd")), strict=True))


def leading_figure(page):
    return page.get_attribute("#summary-section img", "alt")


def try_every_control(page):
    """The page's fixture fails on any error of the script."""
    page.evaluate("""() => {
        for (const select of document.querySelectorAll("select")) {
            for (const option of [...select.options].slice(0, 3).reverse()) set({ [select.id]: option.value });
        }
        for (const gene of [data.genes[0], "nothing", ""]) set({ gene });
        const buttons = document.querySelectorAll("[data-choose], [type=checkbox], th button, .zoom button");
        for (const each of buttons) each.click();
    }""")
    page.click("button:text('Reset')")
    assert page.evaluate("[...document.links].filter(link => !document.querySelector(link.hash)).length") == 0
    assert not re.search(r"\b(nan|NaN|undefined)\b", page.inner_text("main"))


def test_the_first_screen_has_decisions_programmes_changes_links_and_a_picture(study, open_report):
    net, options = study
    page = open_report(net, figures=True, **options)
    page.set_viewport_size({"width": LAPTOP, "height": 800})
    for part in ("#decided", "#main-programmes", "#main-changes", "#main-links p", "#summary-section img"):
        assert page.locator(part).first.bounding_box()["y"] < 760
    assert list(decided(page)) == ["Samples", "Values and depth", "Doublets", "Places", "Covariates"]
    assert decided(page)["Samples"] == "None were allowed for beyond the covariates."
    assert leading_figure(page) == "Which modules go up or down"
    summary, table = page.inner_text("#summary-section"), net.modules()
    name = table.set_index("gene").loc["MPO", "name"]
    assert "Every check passed" in summary
    assert re.search(rf"{name} has 6 core genes. It is enriched for granules. .* targets of CEBPA\.", summary)
    assert re.search(
        rf"{name} is higher in treated than in control, in 3 groups, and most in .* \([12]\.\d-fold", summary
    )

    page.click(f"#main-changes button:text('{name}')")
    panel, genes = page.inner_text("#partners"), set(table.query("name == @name")["gene"])
    assert all(text in panel for text in (f"Module {name}", "granules (6 genes", "CEBPA (6 targets", *genes))
    assert page.locator("#partners table").first.locator("tr").count() == 4
    inside = net.consensus()[["source", "target"]].isin(genes).all(axis=1)
    lines, labels = drawn(page)
    assert (len(lines), len(saved(page, "consensus")), set(labels)) == (inside.sum(), inside.sum(), genes)
    figure = ElementTree.parse(download(page, "#save"))
    assert name in figure.find(".//*[@id='title']").text
    assert {name, "positive partial correlation"} <= set(figure.find(".//*[@id='legend']").itertext())
    page.select_option("#group", label="Mono")
    assert [each.locator("tr").count() for each in page.locator("#partners table").all()] == [2, 2]

    methods = page.inner_text("#methods")
    for words in (
        "3 groups (cell_type: Mono, ProMono and CD4 T)",
        "We excluded 1 gene (1 ribosomal)",
        "2 gene sets (granules and other)",
        "2 regulators (CEBPA and PAX5)",
        "treated (n = 8) against control (n = 8)",
    ):
        assert words in methods


def test_the_direct_links_are_counted_named_and_opened(open_report):
    net = fb.get.networks(ad.read_h5ad(STORED / "simulated-v5.h5ad"))
    page, direct = open_report(net), net.consensus().query("direct")
    assert f"Of {len(net.consensus())} gene pairs, {len(direct)} are direct" in page.inner_text("#main-links")
    assert page.inner_text("#main-links button") == "–".join(direct.query("caveat == ''").iloc[0, :2])
    page.fill("#gene", net.genes[0])
    page.click("button:text('See all direct links')")
    assert pairs(saved(page, "consensus")) == pairs(direct)


def test_each_decision_stands_under_its_topic(open_report):
    adata = fb.datasets.section(n_genes=100, n_cells=1200)
    adata.obs["predicted_doublet"] = np.arange(1200) % 40 == 0
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel() * 2
    adata.obs["slide"] = np.where(adata.obsm["spatial"][:, 0] < 500, "left", "right")
    fb.infer(adata, "cell_type", sample="slide", depth="total")
    page = open_report(adata)
    said = decided(page)
    assert said["Samples"] == "Allowed for the 2 levels of 'slide'."
    assert "depth from obs['total'] regressed out" in said["Values and depth"]
    assert said["Doublets"] == "Left out 30 doublets, by 'predicted_doublet'."
    assert re.fullmatch(r"Took the cells' places .* Silenced .* Tested the edges .*", said["Places"])
    assert "We left out 30 doublets" in page.inner_text("#methods")
    assert leading_figure(page) == "A module on the tissue"


def test_what_was_turned_off_is_said(counts, open_report):
    said = decided(open_report(fb.infer(counts, "cell_type", sample=None, technical=None)))
    assert all(said[topic].endswith("as you asked.") for topic in ("Samples", "Doublets"))


def test_a_cohort_is_made_of_samples_and_gets_its_maps(open_report):
    net = fb.infer(cohort := simulated_cohort(counts=True))
    page = open_report(cohort)
    assert leading_figure(page) == "The modules in each sample"
    assert "from 80 samples" in page.inner_text("#methods")
    assert not re.search(r"\bcells?\b", page.inner_text("#methods") + page.inner_text("#summary-section"))
    assert "from 80 observations" in open_report(net).inner_text("#methods")
    fb.compare(cohort, condition=["arm", "weight"])
    page = open_report(cohort)
    assert leading_figure(page) == "Which modules go up or down"
    assert all(text in page.inner_text("#main-changes") for text in ("where arm is treated", "rises with weight"))
    cohort.X = None
    del cohort.uns["fasjem_comparison"]
    assert "from 80 observations" in open_report(cohort).inner_text("#methods")


def test_a_screen_names_the_targets_that_move_a_programme(open_report):
    fb.infer(screen := simulated_screen())
    hits = fb.compare(screen, condition="target").activity().query("significant")
    page = open_report(screen)
    assert 0 < hits["level"].nunique() < 4
    assert all(level in page.inner_text("#main-changes ul") for level in hits["level"])
    assert leading_figure(page) == "Which modules go up or down"
    assert all(f"{level} (n = " in page.inner_text("#methods") for level in hits["level"])


def test_a_trajectory_shows_its_trends(gaussian, open_report):
    gaussian.obs["time"] = np.linspace(0, 1, gaussian.n_obs)
    page = open_report(net := fb.infer(gaussian, "time", n_windows=3))
    count = net.trends()["significant"].sum()
    assert f"in {count} of {len(net.trends())} gene pairs" in page.inner_text("#main-changes")
    assert "linear trend over these windows of time" in page.inner_text("#methods")
    assert saved(page, "trends")["significant"].sum() == count > 0


def test_core_and_members_are_told_apart(open_report):
    adata = fb.datasets.donors(100, [4, 4], n_changed=0)
    net = fb.infer(adata, "cell_type", mask_var=np.arange(100) >= 2)
    members = fb.membership(net, adata)
    page, name = open_report(net, modules=members), members.query("gene == 'G0'")["name"].iloc[0]
    row = saved(page, "modules").set_index("name").loc[name]
    assert (row["n_core_genes"], row["n_further_members"]) == (4, 2)
    page.select_option("#module", label=name)
    assert page.locator("#partners h4").all_inner_texts()[3:5] == [
        "Core genes (4)",
        "Further members, which are not drawn (2)",
    ]
    page.fill("#gene", "G0")
    assert f"A further member of {name}" in page.inner_text("#partners")
    page = open_report(net, modules={"mine": ["G2", "G3", "G50"]})
    assert "mine has 3 genes" in page.inner_text("#main-programmes")
    assert "The modules were given, as 1 set of genes (mine)" in page.inner_text("#methods")


@tolerates("This comparison predates")
@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_changed_pair_has_one_direction(net, open_report, version):
    change = fb.get.comparison(ad.read_h5ad(STORED / f"simulated-comparison-v{version}.h5ad"))
    page = open_report(net, comparison=change)
    table = pd.read_csv(download(page, "#changed-edges [data-download]"))
    assert len(table) == change.edges()["tested"].sum() > 0
    assert "difference" not in table
    passing = table[table["significant"]]
    assert passing["direction"].tolist() == np.where(passing["effect"] > 0, "higher", "lower").tolist()
    if version == 2:
        assert (change.edges().eval("difference * effect") < 0).any()
    if "weight_level" in table:
        assert not (table.eval("(weight_level - weight_reference) * effect") < 0).any()
    try_every_control(page)


@tolerates(".*exact copies")
def test_a_failed_check_comes_before_the_findings(counts, open_report):
    page = open_report(net := fb.infer(counts[list(range(1000)) * 2].to_memory(), "cell_type"))
    assert net.checks().query("not passed")["advice"].iloc[0] in page.inner_text("[role=alert]")
    assert page.locator("[role=alert]").bounding_box()["y"] < page.locator("#decided").bounding_box()["y"]
    assert "Every check passed" not in page.inner_text("main")
    assert "checks of the result failed: repeats" in page.inner_text("#methods")
    try_every_control(page)


@pytest.mark.filterwarnings("ignore::fasjem_bio.CalibrationWarning")
def test_withheld_tests_claim_nothing(open_report):
    adata = fb.datasets.counts(300, [300, 300], mean_count=0.3)
    values = np.log1p(adata.X.toarray())
    values -= values.mean(axis=0)
    u, sizes, v = np.linalg.svd(values, full_matrices=False)
    adata.X = (u[:, :10] * sizes[:10] @ v[:10]).astype(np.float32)
    page = open_report(net := fb.infer(adata, "cell_type"))
    assert all(net.params["tests_withheld"])
    assert all("says nothing about" in page.inner_text(part) for part in ("#main-links", "#main-programmes"))
    assert "The tests were withheld in A and B" in page.inner_text("#methods")
    try_every_control(page)


def test_one_group_has_nothing_about_groups(counts, open_report):
    page = open_report(net := fb.infer(counts, "cell_type", groups=["A"]))
    assert page.locator("#group, #pattern, #own, #groups-section, #edges").count() == 0
    assert not re.search("jointly|Cauchy|lent|each group", page.inner_text("#methods"))
    assert len(drawn(page)[0]) == len(saved(page, "consensus")) == len(net.edges()) > 0
    page.fill("#gene", gene := net.hubs()["gene"].iloc[0])
    assert page.locator("#partners p:has(b) button").count() == len(net.neighbors(gene))
    try_every_control(page)


def test_no_edges(empty_net, open_report):
    page = open_report(empty_net, figures=True)
    assert page.inner_text("#shown") == "All groups: 0 edges among 0 genes."
    assert "No pair of genes could be proved" in page.inner_text("#main-links")
    assert "No rows" in page.inner_text("#edges")
    assert drawn(page) == ([], {})
    try_every_control(page)


def test_edges_but_no_modules(open_report):
    values = np.random.default_rng(0).normal(size=(400, 50))
    values[:, 1] += values[:, 0]
    adata = ad.AnnData(values, {"cell_type": ["A", "B"] * 200})
    page = open_report(net := fb.infer(adata, "cell_type"), gene_sets={"some": ["0", "1"]})
    assert net.modules().empty
    assert "No three genes" in page.inner_text("#main-programmes")
    assert len(drawn(page)[0]) == len(net.consensus()) > 0
    try_every_control(page)


def test_a_result_without_tests(gaussian, open_report):
    page = open_report(fb.infer(gaussian, "cell_type", n_edges=50, fdr=None))
    assert "chosen by n_edges and not by a test" in page.inner_text("#main-links")
    try_every_control(page)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_result_of_an_older_release_says_what_it_lacks(open_report, version):
    net = fb.get.networks(ad.read_h5ad(STORED / f"simulated-v{version}.h5ad"))
    page = open_report(net)
    assert "Run infer again" in page.inner_text("#main-links")
    assert ("stored without checks" in page.inner_text("#summary-section")) == (version == 1)
    assert "called direct" not in page.inner_text("#methods")
    assert len(drawn(page)[0]) == len(saved(page, "consensus")) == len(net.consensus())
    try_every_control(page)
