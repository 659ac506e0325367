import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import squareform

import fasjem_bio as fb
from benchmarks.trust import error_rates, independent_counts, permuted
from fasjem_bio.compute.backends import choose_backend, to_host
from fasjem_bio.core.constants import PAIRS_PER_GENE
from fasjem_bio.core.screen.pvalues import benjamini_hochberg, cauchy_combination, tame_tail
from fasjem_bio.core.testing import significance
from tests.support import real_file, tolerates, weights


def test_partial_correlations_match_matrix_inversion(device):
    rng = np.random.default_rng(0)
    matrix = np.corrcoef(rng.standard_normal((12, 40)) + rng.standard_normal(40))
    neighbors = np.array([[*rng.choice(12, 3, replace=False), -1] for _ in range(12)])
    first, second = np.triu_indices(12, 1)
    backend = choose_backend(device)
    condensed = backend.to_device(squareform(matrix, checks=False))
    partial, n_given = map(to_host, backend.partial_correlations(condensed, first, second, neighbors, 99))
    for i, j, found, count in zip(first, second, partial, n_given, strict=True):
        genes = [i, j, *({*neighbors[i], *neighbors[j]} - {i, j, -1})]
        inverse = np.linalg.inv(matrix[np.ix_(genes, genes)])
        assert found == pytest.approx(-inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1]))
        assert count == len(genes) - 2
    assert backend.partial_correlations(condensed, first, second, neighbors, 2)[1].max() == 2


@pytest.mark.parametrize(("noise", "bound"), [(1.0, 1e-6), (0.1, 5e-5), (0.03, 5e-4)])
def test_single_precision_suffices_for_partial_correlations_in_a_tight_module(device, noise, bound):
    """The bounds grow as 1 / noise², as does the effect of rounding the correlations themselves."""
    backend, rng, n_genes = choose_backend(device), np.random.default_rng(0), 40
    correlation = np.corrcoef(rng.normal(size=500) + noise * rng.normal(size=(n_genes, 500)))
    others = np.array([rng.permutation(np.delete(np.arange(n_genes), gene))[:16] for gene in range(n_genes)])
    neighbors = np.where(np.arange(16) < rng.integers(17, size=(n_genes, 1)), others, -1).astype(np.int32)
    first, second = np.triu_indices(n_genes, 1)
    condensed = backend.to_device(correlation[first, second].astype(np.float32))
    partial, n_given = map(to_host, backend.partial_correlations(condensed, first, second, neighbors, 99))
    for i, j, found, count in zip(first, second, partial, n_given, strict=True):
        genes = [i, j, *{*neighbors[i], *neighbors[j]} - {-1, i, j}]
        inverse = np.linalg.inv(correlation[np.ix_(genes, genes)])
        assert count == len(genes) - 2
        assert abs(found + inverse[0, 1] / np.sqrt(inverse[0, 0] * inverse[1, 1])) < bound


def test_pvalue_of_two_genes_is_the_t_test():
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 1, 15)
    x = np.r_[x, -x]  # Symmetric and light-tailed, so that nothing is corrected.
    y = 0.8 * x + np.r_[(noise := rng.uniform(-1, 1, 15)), -noise]
    found = fb.FASJEM(n_edges=1).fit(np.column_stack([x, y])).pvalues_
    assert found[0, 0] == pytest.approx(stats.pearsonr(x, y).pvalue, rel=0.05)


def test_benjamini_hochberg_matches_scipy():
    pvalues = np.random.default_rng(0).random(50) ** 4
    expected = stats.false_discovery_control(np.r_[pvalues, np.ones(30)])[:50]
    np.testing.assert_allclose(benjamini_hochberg(np.r_[pvalues, np.nan], 80), np.r_[expected, np.nan])


def test_combined_pvalues_are_uniform_in_the_tail():
    combined = cauchy_combination(*np.random.default_rng(0).random((3, 400_000)))
    assert np.mean(combined < 0.001) == pytest.approx(0.001, rel=0.2)


def test_tamed_tail_matches_a_gamma_variable():
    z, shape = np.array([3.0, 6.0, 9.0]), 8
    expected = stats.gamma.sf(shape + z * np.sqrt(shape), shape)
    np.testing.assert_allclose(tame_tail(z, 2 / np.sqrt(shape), 0), stats.norm.isf(expected), atol=0.1)


@pytest.mark.parametrize("skewness", [0, 1e-7, 1e-4, 1e-2, 3])
def test_tamed_tail_keeps_its_digits_in_single_precision(skewness):
    z = np.array([3.0, 6.0, 40.0])
    expected = 6 / skewness * np.expm1(np.log1p(skewness * z / 2) / 3) + skewness / 6 if skewness else z
    found = tame_tail(z.astype(np.float32), np.float32(skewness), np.float32(0))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("n_cells", [[300] * 4, [1000, 400, 100, 40]])
def test_false_discoveries_are_rare_and_power_is_fair(n_cells):
    """One seed's share of false pairs varies by 0.014, so the mean of 30 is within 0.003 of the rate."""
    rates = pd.DataFrame(error_rates(fb.datasets.shared_graphs(150, n_cells, seed=seed)) for seed in range(30)).mean()
    assert max(rates["false pairs"], rates["false rows"]) <= 0.06
    assert rates["power, rows"] >= 0.5


def test_cells_of_uneven_noise_do_not_inflate_the_error_rate():
    adata = fb.datasets.shared_graphs(150, [500] * 3)
    adata.X /= np.sqrt(np.random.default_rng(0).chisquare(10, (1500, 1)) / 10).astype(np.float32)
    assert error_rates(adata)["false pairs"] <= 0.06
    # For a multivariate t with 10 degrees of freedom the factor is (10 - 2) / (10 - 4).
    assert np.mean(fb.get.networks(adata).params["variance_inflation"]) == pytest.approx(8 / 6, abs=0.1)


def test_independent_counts_have_no_edges():
    assert len(fb.infer(independent_counts(0, n_genes=400), "cell_type").consensus()) <= 2


@tolerates("Left out groups")
def test_permuted_real_genes_have_no_edges():
    adata = permuted(ad.read_h5ad(real_file("expression/pbmc3k.h5ad")), seed=0)
    assert len(fb.infer(adata, "cell_type", n_top_genes=1000).consensus()) <= 5


@tolerates("Within groups, genes shift with 'donor'")
def test_a_shift_in_one_donor_makes_no_clique():
    adata = independent_counts(0, n_genes=300, shift=4)
    assert len(fb.infer(adata, "cell_type", sample=None).consensus()) > 5
    assert len(fb.infer(adata, "cell_type").consensus()) <= 1


def test_candidates_grow_when_many_cells_find_more(monkeypatch):
    adata = fb.datasets.shared_graphs(80, [5000] * 8, shared=0, edges_per_gene=2)
    assert len(fb.infer(adata, "cell_type").consensus()) > 1.5 * PAIRS_PER_GENE * 80
    monkeypatch.setattr(significance, "MOST_ROWS", 10)
    with pytest.warns(fb.FasjemWarning, match="weaker ones may pass"):
        fb.infer(adata, "cell_type")


def test_an_edge_in_one_of_147_groups_is_found():
    cells = np.random.default_rng(0).standard_normal((147 * 100, 40))
    cells[:100, 1] += 1.2 * cells[:100, 0]
    model = fb.FASJEM().fit(cells, np.repeat(np.arange(147), 100))
    assert model.precision_[0][0, 1] < 0
    assert len(model.pairs_) <= 2


def test_tests_only_annotate_when_sparsity_is_given(gaussian):
    annotated = fb.infer(gaussian, "cell_type", n_edges=600)
    assert weights(annotated) == weights(fb.infer(gaussian, "cell_type", n_edges=600, fdr=None))
    edges, consensus = annotated.edges(), annotated.consensus()
    failing = edges.merge(consensus.loc[consensus["qvalue"] > 0.05, ["source", "target"]])
    assert len(failing) > 100
    assert (failing["qvalue"] >= failing["pvalue"]).all()  # Pairs that pass have the other groups' help.
    default = fb.infer(gaussian, "cell_type")
    both = default.consensus().merge(consensus, "inner", ["source", "target"])
    assert len(both) >= 0.98 * len(default.consensus())  # The ranking is not the tests, so it may miss a weak pair.
    np.testing.assert_array_equal(both["qvalue_y"], both["qvalue_x"])
    assert default.edges()["qvalue"].max() <= 0.05


def test_default_weights_are_unbiased():
    adata = fb.datasets.shared_graphs(40, [5000, 5000])
    both = fb.infer(adata, "cell_type").edges().merge(fb.datasets.true_edges(adata), on=["source", "target", "group"])
    assert len(both) == 120
    np.testing.assert_allclose(both["weight_x"], both["weight_y"], atol=0.05)
