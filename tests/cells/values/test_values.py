import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse, stats

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.trust import independent_counts
from tests.support import assert_same_edges, infer_and_doubts, overlap, pairs, studies, tolerates


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csr_matrix.toarray])
@pytest.mark.parametrize(
    ("base", "kind"), [(np.e, "log-normalised"), (2, "log-normalised"), (None, "normalised counts")]
)
def test_counts_are_restored_from_normalised_values(counts, base, kind, container):
    expected = fb.infer(counts, "cell_type", n_top_genes=80)
    sc.pp.normalize_total(counts, target_sum=1e4)
    if base:
        sc.pp.log1p(counts, base=base)
    counts.X = container(counts.X)
    net = fb.infer(counts, "cell_type", n_top_genes=80)
    assert (net.params["values"], net.params["transform"]) == (kind, "pearson")
    assert_same_edges(net, expected)


@pytest.mark.parametrize("spoil", [spoiled.totals_by_batch, spoiled.logged_without_normalising])
def test_counts_are_restored_whatever_the_totals(counts, spoil):
    assert_same_edges(fb.infer(spoil(counts), "cell_type"), fb.infer(counts, "cell_type"))


def test_batches_of_different_totals_that_then_lost_genes(counts):
    found, expected = (
        fb.infer(each(counts)[:, :70].copy(), "cell_type") for each in (spoiled.totals_by_batch, spoiled.logged)
    )
    assert overlap(found, expected) > 0.9


def some_split(adata):
    adata = adata.copy()
    adata.X.data[::3] += np.random.default_rng(0).uniform(-0.4, 0.4, len(adata.X.data[::3])).astype(np.float32)
    return adata


@pytest.mark.parametrize("spoil", [some_split, spoiled.ambient_subtracted, spoiled.estimated_counts])
def test_fractional_counts_keep_the_count_model(counts, spoil):
    net = fb.infer(spoil(counts), "cell_type")
    assert (net.params["values"], net.params["transform"]) == ("fractional counts", "pearson")
    assert overlap(net, fb.infer(counts, "cell_type")) > 0.7


@pytest.mark.parametrize("log_mean", [2, 7], ids=["with zeros", "well expressed"])
def test_library_size_goes_from_estimated_bulk_counts(log_mean):
    rng = np.random.default_rng(0)
    mean = np.outer(rng.lognormal(0, 0.5, 150), rng.lognormal(log_mean, 1.2, 300))
    adata = ad.AnnData(rng.negative_binomial(20, 20 / (20 + mean)) * rng.uniform(0.9, 1.1, mean.shape))
    adata.obs["cell_type"] = "bulk"
    net, doubts = infer_and_doubts(adata, n_factors=0)
    assert "regressed out" in net.params["treatment"]
    assert len(net.consensus()) <= 3
    assert doubts == []


@pytest.mark.parametrize("process", [lambda x: x, np.log1p], ids=["per million", "logged"])
def test_normalised_fractions_are_no_counts(counts, process):
    values = spoiled.estimated_counts(counts).X.toarray()
    counts.X = process(values / values.sum(axis=1, keepdims=True) * 1e4)
    assert fb.infer(counts, "cell_type").params["transform"] != "pearson"


class TestDepth:
    @pytest.fixture
    def subset(self, counts):
        counts.obs["n_umi"] = spoiled.totals(counts)
        return counts[:, :55].copy()

    @tolerates("The matrix holds only")
    @pytest.mark.usefixtures("without_rescoring")
    def test_true_totals_stand_in_for_missing_genes(self, counts, subset):
        """Rescoring is off: its own changes to the weights would hide most of the small effect of depth."""
        expected = fb.infer(counts, "cell_type", mask_var=np.arange(120) < 55, n_edges=40).adjacency("A")
        given, guessed = (fb.infer(subset, "cell_type", n_edges=40, depth=each) for each in ("n_umi", None))
        assert abs(given.adjacency("A") - expected).sum() < abs(guessed.adjacency("A") - expected).sum() * 0.75

    def test_true_totals_link_no_genes_however_many_cells(self):
        adata = independent_counts(0, 20_000, 200)
        adata.obs["total"] = spoiled.totals(adata)
        abundant = adata[:, np.argsort(-spoiled.totals(adata.T))[:60]].copy()
        assert len(fb.infer(abundant, "cell_type", depth="total").consensus()) <= 5

    def test_larger_totals_are_used(self, subset):
        assert_same_edges(net := fb.infer(subset, "cell_type"), fb.infer(subset, "cell_type", depth="n_umi"))
        assert net.params["depth"] == "n_umi"
        assert "obs['n_umi']" in infer_and_doubts(subset, depth=None)[1][0]
        subset.obs["n_umi"] = subset.obs["n_umi"].mask(np.arange(subset.n_obs) < 5)
        assert fb.infer(subset, "cell_type").params["depth"] == "n_umi"

    @pytest.mark.parametrize("normalising", ["to 10,000", "to the median", "by batch", "by size factors"])
    def test_values_that_were_normalised_and_then_cut_remember_their_totals(self, normalising):
        """A few noisy genes dominate the total, and would be opposed to all others by a plain size factor."""
        rng = np.random.default_rng(0)
        logs = studies.linked_logs(6000, 600, rng, spread=0.8) + np.log(300 / np.roll(np.arange(1, 601), 23))
        adata = studies.counted(logs, rng)
        totals = spoiled.totals(adata)
        targets = {
            "to 10,000": 1e4,
            "to the median": np.median(totals) + 0.5,
            "by batch": np.where(np.arange(6000) < 2000, 1e3, 1e6),
            "by size factors": 1e4 * rng.lognormal(0, 0.02, 6000),
        }
        cut = adata[:, :60].copy()
        cut.X = cut.X.multiply((targets[normalising] / totals)[:, None]).tocsr().log1p().astype(np.float32)
        net = studies.plain(cut)
        assert studies.is_right(net)
        if normalising != "by size factors":
            adata.obs["total"] = totals
            # A few of these cells have no gene with a single count, so their unit is mistaken.
            assert_same_edges(net, studies.plain(adata[:, :60].copy(), depth="total"), atol=2e-3)

    def test_other_large_numbers_are_not(self, counts):
        totals, rng = spoiled.totals(counts), np.random.default_rng(0)
        counts.obs = counts.obs.assign(total_counts=1.05 * totals, n_reads=9 * totals, x=rng.uniform(1e5, 2e5, 1000))
        assert infer_and_doubts(counts)[1] == []

    def test_size_factors_serve_too(self, subset):
        factors, totals = (fb.infer(subset, "cell_type", depth=each, n_edges=10) for each in ("depth", "n_umi"))
        assert overlap(factors, totals) > 0.6

    @pytest.mark.parametrize(("name", "message"), [("cell_type", "text or negative"), ("logged", "logarithms")])
    def test_columns_that_are_no_depth(self, subset, name, message):
        subset.obs["logged"] = np.log1p(subset.obs["n_umi"])
        with pytest.raises(ValueError, match=message):
            fb.infer(subset, "cell_type", depth=name)


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"transform": "rank"}, {"method": "paper"}], ids=str)
def test_a_constant_count_has_no_edges(counts, options):
    values = counts.X.toarray()
    values[:400, :2] = [5, 1]
    counts.X = values
    degree = fb.infer(counts, "cell_type", n_edges=3000, memory="3MB", **options).degree().loc[["G0", "G1"]]
    assert degree["A"].tolist() == [0, 0]
    assert degree["B"].sum() > 0


def test_logged_counts_are_restored_where_many_cells_have_no_count_of_one():
    adata = fb.datasets.donors(60, [2, 2])
    expected = fb.infer(adata, "cell_type", covariates="sample")
    adata.X = adata.X.log1p()
    assert_same_edges(fb.infer(adata, "cell_type", covariates="sample"), expected)


@pytest.mark.usefixtures("without_rescoring")  # As in test_true_totals_stand_in_for_missing_genes.
def test_depth_comes_from_all_genes(counts):
    mask = np.arange(counts.n_vars) < 60
    expected = fb.infer(counts, "cell_type", mask_var=mask, n_edges=40)
    from_subset = fb.infer(counts[:, mask].copy(), "cell_type", n_edges=40)
    assert np.abs(from_subset.adjacency("A") - expected.adjacency("A")).max() > 0.005
    sc.pp.normalize_total(counts)
    sc.pp.log1p(counts)
    from_size_factors = fb.infer(counts[:, mask].copy(), "cell_type", n_edges=40)
    # A size factor is not the weighted depth that all genes give, so the weakest of the 40 pairs may differ.
    assert len(pairs(from_size_factors.consensus()) & pairs(expected.consensus())) >= 32


@pytest.mark.parametrize("theta", [3, 1e6, np.geomspace(0.5, 50, 200)], ids=["overdispersed", "Poisson", "mixed"])
def test_removing_depth_links_no_genes_however_many_cells(theta):
    assert len(fb.infer(independent_counts(0, 20_000, 200, theta=theta), "cell_type").consensus()) <= 5


@pytest.mark.parametrize("kind", ["scaled", "log-normalised"])
def test_depth_makes_no_edges_where_counts_are_lost(kind):
    adata = independent_counts(0, n_cells=5000, n_genes=500)
    if kind == "log-normalised":
        adata.X.data *= np.random.default_rng(0).uniform(0.8, 1.2, adata.X.nnz).astype(np.float32)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    if kind == "scaled":
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, max_value=10)
    net = fb.infer(adata, "cell_type")
    assert (net.params["values"], net.params["transform"]) == (kind, "none")
    assert len(net.consensus()) <= 5
    assert not any(net.params["n_factors"])
    # Left in, depth is caught by the checks before it makes edges, so the contrast shows in the null.
    too_wide = "check == 'random_pairs' and value > 1.1"
    assert net.checks().query(too_wide).empty
    assert not fb.infer(adata, "cell_type", transform="none", n_factors=0).checks().query(too_wide).empty


def test_unlogged_intensities_are_logged(gaussian):
    expected = pairs(fb.infer(gaussian, "cell_type", n_edges=50).consensus())
    gaussian.X = 500 * np.exp(2 * gaussian.X)
    net = fb.infer(gaussian, "cell_type", n_edges=50)
    assert (net.params["values"], net.params["transform"]) == ("intensities", "log")
    assert len(pairs(net.consensus()) & expected) >= 47


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_binary_values_and_their_averages_are_not_counts(gaussian, steps):
    gaussian.X = np.clip(np.round(gaussian.X * steps) / steps, 0, 1)
    assert fb.infer(gaussian, "cell_type").params["values"] == "continuous"


@pytest.mark.parametrize("memory", [None, "1MB"])
def test_ranks_are_normal_scores_within_groups(gaussian, memory):
    scores = gaussian.copy()
    for rows in gaussian.obs.groupby("cell_type", observed=True).indices.values():
        scores.X[rows] = stats.norm.ppf(stats.rankdata(gaussian.X[rows], axis=0) / (len(rows) + 1))
    gaussian.X = gaussian.X.astype(float) ** 5
    assert_same_edges(fb.infer(gaussian, "cell_type", transform="rank", memory=memory), fb.infer(scores, "cell_type"))


@pytest.mark.parametrize("transform", ["log", "rank"])
def test_other_transforms_of_counts_find_the_truth(counts, transform):
    found = pairs(fb.infer(counts, "cell_type", transform=transform).consensus())
    assert len(found & pairs(fb.datasets.true_edges(counts))) >= max(10, 0.8 * len(found))


def test_transforms_that_do_not_fit_the_values(gaussian):
    with pytest.raises(ValueError, match="negative values"):
        fb.infer(gaussian, "cell_type", transform="log")
    gaussian.X = np.abs(gaussian.X)
    with pytest.raises(ValueError, match="needs counts"):
        fb.infer(gaussian, "cell_type", transform="pearson")


def test_depth_from_few_genes_warns(counts):
    with pytest.warns(fb.FasjemWarning, match="only 20 genes"):
        fb.infer(counts[:, :20].copy(), "cell_type")


def test_covariates_are_removed_and_counted(gaussian):
    rng = np.random.default_rng(0)
    donor, age = rng.integers(4, size=gaussian.n_obs), rng.normal(1e6, 1, gaussian.n_obs)
    gaussian.obs = gaussian.obs.assign(
        donor=donor, again=pd.Categorical(donor), age=age, double=2 * age, site="one", flat=0.5
    )
    expected = fb.infer(gaussian, "cell_type", covariates=["donor", "age"])
    gaussian.X = gaussian.X + rng.normal(0, 5, (4, 60))[donor] + np.outer(age - 1e6, rng.normal(size=60))
    net = fb.infer(gaussian, "cell_type", covariates=["donor", "again", "age", "double", "site", "flat", "cell_type"])
    assert net.params["dof"] == [400 - 5, 300 - 5, 200 - 5]
    assert_same_edges(net, expected)
