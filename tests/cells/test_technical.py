"""Technical edges are named, and sound ones are left in peace. All data are simulated."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.cells.vocabulary import DOUBLET_COLUMN, QUALITY_COLUMN
from fasjem_bio.core.testing.modes import valley
from tests.support import assert_same_edges, infer_and_doubts, pairs


def cells(doublets=0.0, ambient=0.0):
    """Two types with eight markers each, and a real module of the genes 16 to 23."""
    rng, kind = np.random.default_rng(0), np.arange(3000) % 2
    logs = 0.3 * rng.standard_normal((3000, 300)) + rng.normal(0.5, 0.5, 300)
    logs[:, :16] += np.where(np.arange(16) // 8 == kind[:, None], 2, -4)
    logs[:, 16:24] += 0.5 * rng.standard_normal((3000, 1))
    doubled, soup = rng.random(3000) < 0.05, rng.beta(1, 6, 3000)
    rates = np.exp(logs) + ambient * soup[:, None] * (np.exp(logs).mean(axis=0) - np.exp(logs))
    counts = rng.poisson(rates)
    counts += (doubled * (doublets > 0))[:, None] * counts[rng.permutation(3000)]
    adata = ad.AnnData(sparse.csr_matrix(counts.astype(np.float32)))
    adata.obs = adata.obs.assign(cell_type=np.array(["T", "B"])[kind])
    return adata, doubled, soup


def doublet_columns(doubled, soup):
    return {
        "predicted_doublet": doubled,
        "is_singlet": ~doubled,
        "scDblFinder.class": np.where(doubled, "doublet", "singlet"),
        "DROPLET.TYPE": pd.Categorical(np.where(doubled, "DBL", "SNG")),
        "doublet_score": soup / 4 + doubled * (0.8 - soup / 2),
    }


@pytest.mark.parametrize("name", doublet_columns(np.ones(1, bool), 0))
def test_doublets_are_left_out(name):
    adata, doubled, soup = cells(doublets=1)
    expected = fb.infer(adata[~doubled].copy(), "cell_type")
    adata.obs[name] = doublet_columns(doubled, soup)[name]
    assert_same_edges(net := fb.infer(adata, "cell_type"), expected)
    assert f"Left out {doubled.sum()} doublets, by {name!r}" in repr(net)
    pd.testing.assert_frame_equal(fb.membership(net, adata), fb.membership(expected, adata[~doubled].copy()))
    net, (advice,) = infer_and_doubts(adata, technical=None)
    assert name in advice
    assert net.edges()["caveat"].str.contains("technical measure").sum() >= 10


@pytest.mark.parametrize("seed", range(5))
def test_only_a_second_mode_has_a_valley(seed):
    rng = np.random.default_rng(seed)
    for n_cells in (100, 3000, 100_000):
        tails = (
            rng.beta(1, 6, n_cells),
            rng.lognormal(-3, 0.8, n_cells),
            rng.random(n_cells),
            rng.binomial(40, 0.2, n_cells),
        )
        assert [(each > valley(each)).mean() for each in tails] == [0] * 4
    doubled = rng.random(3000) < 0.06
    scores = np.where(doubled, rng.beta(12, 10, 3000), rng.beta(2, 25, 3000))
    assert ((scores > valley(scores)) != doubled).sum() < 0.1 * doubled.sum()


def test_a_score_without_a_second_mode_loses_its_worst_cells_only_if_they_make_edges():
    (adata, doubled, soup), clean = cells(doublets=1), cells()[0]
    expected = fb.infer(clean, "cell_type")
    adata.obs["doublet_score"] = clean.obs["doublet_score"] = pd.Series(soup + doubled).rank(pct=True).to_numpy()
    assert_same_edges(fb.infer(clean, "cell_type"), expected)
    net = fb.infer(adata, "cell_type")
    assert (sum(net.params["n_cells"]), net.params["trimmed_by"]) == (2700, ["doublet_score"])
    assert len(pairs(net.consensus()) - pairs(expected.consensus())) <= 5
    assert fb.membership(net, adata)["core"].all()


def test_a_group_whose_scores_are_all_higher_stays():
    adata, _, soup = cells()
    adata.obs["cell_type"] = adata.obs["cell_type"].mask(np.arange(3000) % 10 == 0, "large")
    adata.obs["doublet_score"] = soup + (adata.obs["cell_type"] == "large")
    assert sum(fb.infer(adata, "cell_type").params["n_cells"]) == 3000


@pytest.mark.parametrize("name", ["decontX_contamination", "pct_counts_mt"])
def test_a_measure_is_allowed_for_only_where_it_makes_edges(name):
    (adata, _, soup), clean = cells(ambient=1), cells()[0]
    expected = fb.infer(clean, "cell_type")
    assert len(pairs(fb.infer(adata, "cell_type").consensus()) - pairs(expected.consensus())) > 15
    adata.obs[name] = clean.obs[name] = soup
    assert_same_edges(fb.infer(clean, "cell_type"), expected)
    net = fb.infer(adata, "cell_type")
    assert (net.params["technical"], sum(net.params["n_cells"])) == ([name], 3000)
    assert len(pairs(net.consensus()) ^ pairs(expected.consensus())) <= 5
    assert len(fb.partners(adata, "0", "cell_type").query("qvalue < 0.05")) <= 1
    assert name in infer_and_doubts(adata, technical=None)[1][0]


def test_the_same_on_a_gpu(gpu):
    adata, adata.obs["predicted_doublet"], adata.obs["contamination"] = cells(doublets=1, ambient=1)
    assert_same_edges(fb.infer(adata, "cell_type", device=gpu), fb.infer(adata, "cell_type", device="cpu"))
    doubts = [infer_and_doubts(adata, device=each, technical=None)[1] for each in (gpu, "cpu")]
    assert doubts[0] == doubts[1] != []


def test_unmarked_doublets_give_markers_of_another_group():
    table = infer_and_doubts(cells(doublets=1)[0])[0].consensus()
    genes = table[["source", "target"]].astype(int)
    assert set(table["caveat"][(genes >= 16).all(axis=1)]) == {""}
    assert (table["caveat"][(genes < 16).all(axis=1)] == "markers of another group").sum() >= 20


def test_a_pair_of_one_donor_is_marked():
    rng, donor = np.random.default_rng(0), np.arange(3000) % 6
    values = rng.standard_normal((3000, 60))
    values[:, 1] += 2 * values[:, 0] * (donor == 2)
    values[:, 3:40:2] += 0.15 * values[:, 2:40:2]
    adata = ad.AnnData(values, obs=pd.DataFrame({"donor": donor}).rename(index=str))
    table = fb.infer(adata, None, covariates="donor").consensus()
    assert len(table) > 15
    assert table[table["caveat"] != ""][["source", "target", "caveat"]].to_numpy().tolist() == [
        ["0", "1", "one sample"]
    ]


def test_names_of_measures():
    yes = "pct_counts_mt percent.mt percent_mito subsets_Mito_percent mitoRatio mt_frac pANN_0.25_0.09_9 soupx_rho"
    no = "n_genes total_counts total_counts_mt pct_counts_ribo treatment smt_fraction pct_counts_in_top_50_genes"
    no += " mitotic_fraction pct_mTOR_targets"
    assert [
        name for name in f"{yes} {no}".split() if DOUBLET_COLUMN.search(name) or QUALITY_COLUMN.search(name)
    ] == yes.split()


def test_controls_and_technical_families_are_left_out(counts):
    controls = ["ERCC-00002", "NegControlProbe_00042", "BLANK_0006", "Blank-12", "NegPrb10", "AFFX-BioB-5_at"]
    families = ["RNA45S5", "RNA5-8SN2", "Rn18s-rs5", "SNORD3A", "Snora73b", "SCARNA2"]
    genes = ["ERCC1", "ERCC6L2", "SNORC", "SNHG5", "RNASE1", "SNRPA", "NEGR1", "BLNK"]
    counts.var_names = [*controls, *families, *genes, *counts.var_names[20:]]
    net = fb.infer(counts, "cell_type")
    assert net.genes[:8] == genes
    assert (net.params["excluded_genes"], net.params["n_other_features"]) == (families, 6)


def test_edges_of_nuclear_rnas_are_kept_and_marked(gaussian):
    gaussian.var_names = ["MALAT1", "Neat1", *gaussian.var_names[2:]]
    edges = fb.infer(gaussian, "cell_type").edges()
    theirs = edges[["source", "target"]].isin(["MALAT1", "Neat1"]).any(axis=1)
    assert (set(edges["caveat"][theirs]), set(edges["caveat"][~theirs])) == ({"nuclear share"}, {""})


def test_families_are_told_by_a_column_of_symbols_beside_ensembl_ids(counts):
    counts.var["feature_name"] = ["RPL3", "MT-CO1", *counts.var_names[2:]]
    counts.var_names = [f"ENSG{at:011d}" for at in range(counts.n_vars)]
    assert fb.infer(counts, "cell_type").params["excluded_genes"] == list(counts.var_names[:2])
