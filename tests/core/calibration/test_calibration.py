import anndata as ad
import numpy as np
import pytest
from scipy.spatial.distance import squareform
from sklearn.neighbors import kneighbors_graph

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.common import chain_cells
from benchmarks.trust import DESIGNS, error_rates, permuted
from fasjem_bio.compute.backends import choose_backend, to_host
from fasjem_bio.core.constants import NOISE_MARGIN
from fasjem_bio.core.moments.arrays import from_covariance
from fasjem_bio.core.moments.factors import fit_factors, remove_factors
from tests.support import assert_same_edges, infer_and_doubts, overlap, pairs, real_file, tolerates


@pytest.fixture(scope="module")
def unlinked():
    """Sparse counts of independent genes, a fifth of which are off in each group, as markers are."""
    adata = fb.datasets.counts(500, [600, 400, 200], edges_per_gene=0, mean_count=0.3)
    off = np.random.default_rng(0).random((3, 500)) < 0.2
    adata.X = adata.X.multiply(~off[adata.obs["cell_type"].cat.codes]).tocsr()
    return adata[:, adata.X.toarray().sum(axis=0) > 2].copy()


@pytest.fixture(scope="module")
def confounded():
    return spoiled.with_factors(6, n_genes=300, n_cells=[1500, 1500], seed=1)


class TestSpoiledValues:
    @pytest.mark.parametrize(
        "spoil", [each for each in spoiled.SPOILED if each not in (spoiled.scaled, spoiled.zeros_imputed)]
    )
    @tolerates("The tests would not have held")
    def test_noise_does_not_pass_and_the_user_is_told_once(self, unlinked, spoil):
        net, doubts = infer_and_doubts(spoil(unlinked))
        assert len(net.consensus()) <= 5
        if not doubts:  # What ComBat left between its batches goes with their means.
            assert (spoil, net.params["sample"]) == (spoiled.combat, ["batch"])
            return
        (doubt,) = doubts
        failed = net.checks().query("not passed")
        assert len(failed) > 0
        assert all(advice in doubt and advice in repr(net) for advice in failed["advice"])

    def test_smoothed_cells_are_no_bulk_samples_though_their_logarithms_are_as_symmetric(self):
        noise = np.random.default_rng(0).normal(size=(500, 1100)).astype(np.float32)
        step = kneighbors_graph(noise[:, :20], 15, include_self=True) / 15
        net, doubts = infer_and_doubts(ad.AnnData(step @ (step @ (step @ noise))), None)
        assert (len(net.consensus()), len(net.modules())) == (0, 0)
        assert "near copies" in doubts[0]

    def test_zeros_that_were_filled_in_from_neighbours(self, unlinked):
        assert len(infer_and_doubts(spoiled.zeros_imputed(unlinked))[0].consensus()) <= 25

    @pytest.mark.parametrize("process", [ad.AnnData.copy, spoiled.logged, spoiled.scaled])
    def test_sound_values_raise_no_doubt(self, unlinked, process):
        net, doubts = infer_and_doubts(process(unlinked))
        assert (len(net.consensus()), doubts) == (0, [])
        assert net.checks().query("check == 'random_pairs'")["value"].between(0.85, 1.1).all()

    @pytest.mark.parametrize("spoil", [spoiled.regressed, spoiled.smoothed])
    @pytest.mark.parametrize("options", [{"n_edges": 50}, {"transform": "rank"}, {"n_top_genes": 15}], ids=str)
    def test_in_every_mode(self, unlinked, spoil, options):
        net, doubts = infer_and_doubts(spoil(unlinked), **options)
        assert len(doubts) == 1
        assert (net.edges()["qvalue"] <= 0.05).sum() <= 5

    @pytest.mark.parametrize("spoil", [spoiled.regressed, spoiled.smoothed])
    def test_without_tests_the_checks_still_fail_and_no_edge_claims_a_qvalue(self, unlinked, spoil):
        net, doubts = infer_and_doubts(spoil(unlinked), fdr=None)
        assert (len(doubts), "qvalue" in net.edges()) == (1, False)
        assert {"zeros", "random_pairs"} & set(net.checks().query("~passed")["check"])
        assert infer_and_doubts(unlinked, fdr=None)[1] == []

    def test_copies_count_once(self, counts):
        """The copies shift the weights of depth a little. In double precision that does not change any rounding."""
        net, (doubt,) = infer_and_doubts(spoiled.repeated(counts), memory="4MB", dtype="float64")
        assert "250 cells are exact copies" in doubt
        assert net.params["n_cells"] == [400, 300, 300]
        assert overlap(net, fb.infer(counts, "cell_type", dtype="float64")) > 0.95

    def test_a_copy_in_another_group_is_no_repeat(self, counts):
        adata = ad.concat([counts, counts[:30], counts[:7]], index_unique="-")
        labels = counts.obs["cell_type"].astype(str).tolist()
        adata.obs["cell_type"] = labels + ["other"] * 37
        assert infer_and_doubts(adata)[0].params["n_repeated_cells"] == 7

    @tolerates(".*cells with no counts")
    def test_cells_that_are_equal_by_chance_are_kept(self):
        adata = fb.datasets.counts(60, [2000], mean_count=0.02)
        assert len(np.unique(adata.X.toarray(), axis=0)) < 1500
        assert fb.infer(adata, "cell_type").params["n_repeated_cells"] == 0

    def test_near_copies_widen_the_null_as_theory_says(self):
        """Where half of the cells occur twice, a correlation's variance is E[m²] / E[m] = 5/3 times that of as many."""
        rng = np.random.default_rng(0)
        cells = rng.standard_normal((1000, 200))
        with pytest.warns(fb.CalibrationWarning, match="not independent"):
            model = fb.FASJEM().fit(np.vstack([cells, cells[:500] + 0.01 * rng.standard_normal((500, 200))]))
        assert model.checks_[1][3] == pytest.approx(np.sqrt(5 / 3), abs=0.04)
        assert len(model.pairs_) == 0

    def test_genes_that_are_functions_of_each_other_are_not_tested(self, gaussian):
        gaussian.X[:, :5] = np.random.default_rng(0).standard_normal((gaussian.n_obs, 2)) @ [
            [1, 2, 3, 1, 0],
            [1, -1, 1, 0, 1],
        ]
        assert fb.infer(gaussian, "cell_type").degree().iloc[:5].to_numpy().sum() == 0

    @pytest.mark.filterwarnings("ignore::RuntimeWarning:scanpy")
    @pytest.mark.parametrize("spoil", [spoiled.combat, spoiled.smoothed, spoiled.resampled])
    def test_permuted_real_genes(self, spoil):
        adata = ad.read_h5ad(real_file("expression/onek1k_40donors.h5ad"))[::2]
        net, doubts = infer_and_doubts(spoil(permuted(adata[:, adata.X.getnnz(axis=0) >= 3], seed=0)))
        assert len(net.consensus()) <= 25
        assert len(doubts) == 1


@pytest.mark.parametrize("name", DESIGNS)
@tolerates("Left out groups")
def test_clean_real_data_raises_no_doubt(name):
    net, doubts = infer_and_doubts(ad.read_h5ad(real_file(f"expression/{name}.h5ad")), **DESIGNS[name])
    assert [each[:24] for each in doubts] == ["2 cells are exact copies"] * (name == "ecoli_precise")  # They are.
    assert name in ("chowdary", "ecoli_precise") or not any(net.params["n_factors"]), "programmes of single cells stay"


@pytest.mark.parametrize(
    "graphs",
    [
        {"n_genes": 45, "n_cells": [25, 2000]},
        {"n_cells": [3000] * 2, "topology": "scale-free", "margin": 0.05},
        {"n_genes": 150, "n_cells": [1000] * 3, "edges_per_gene": 5, "margin": 0.1},
        {"n_genes": 100, "n_cells": [40] * 60},
    ],
    ids=str,
)
def test_networks_are_not_taken_for_faults(graphs):
    net, doubts = infer_and_doubts(fb.datasets.shared_graphs(**graphs))
    assert (doubts, max(net.params["n_factors"])) == ([], 0)


class TestHiddenFactors:
    def test_an_exact_factor_model_is_taken_apart(self, device):
        rng, backend = np.random.default_rng(0), choose_backend(device)
        loadings, rest = rng.uniform(-0.5, 0.5, (120, 3)), np.eye(120)
        rest[0, 1] = rest[1, 0] = 0.4
        noise = np.sqrt(1 - np.square(loadings).sum(axis=1))
        matrix = loadings @ loadings.T + rest * np.outer(noise, noise)
        correlation, group = from_covariance(matrix, 10_000, 0, backend, np.float64)
        found = fit_factors(correlation, group.moments, None, NOISE_MARGIN, np.arange(120), backend)
        np.testing.assert_allclose(found.loadings @ found.loadings.T, loadings @ loadings.T, atol=2e-3)
        left = to_host(remove_factors(correlation, found, backend))
        np.testing.assert_allclose(left, squareform(rest, checks=False), atol=2e-3)

    @pytest.mark.parametrize(("n_factors", "share", "loaded"), [(1, 0.4, 1), (12, 0.6, 1), (4, 0.4, 0.4)])
    def test_they_are_counted_and_the_network_is_found(self, n_factors, share, loaded):
        adata = spoiled.with_factors(n_factors, share, loaded, n_genes=400, n_cells=[1500, 1500], seed=2)
        rates = error_rates(adata)
        assert rates["false pairs"] <= 0.07  # One seed's share varies by 0.007 about the nominal 0.05.
        assert rates["power, pairs"] >= 0.9
        net = fb.get.networks(adata)
        assert net.params["n_factors"] == [n_factors] * 2
        assert net.checks()["passed"].all()

    def test_only_the_group_that_has_one_loses_it_and_its_genes_are_listed(self):
        adata = fb.datasets.shared_graphs(200, [1000, 1000])
        loadings = np.r_[np.full(30, 3.0), np.random.default_rng(0).uniform(-1, 1, 170)]
        adata.X[:1000] += np.outer(np.random.default_rng(1).standard_normal(1000), loadings)
        net = fb.infer(adata, "cell_type")
        assert net.params["n_factors"] == [1, 0]
        assert set(net.factors()["gene"]) == set(adata.var_names[:30])
        assert (net.factors()["loading"] > 0.8).all()
        assert "Hidden factors: 0 to 1 removed" in repr(net)

    def test_a_compendium_gives_hundreds_of_true_pairs(self):
        adata = spoiled.compendium(n_genes=1000, seed=1)
        assert error_rates(adata)["false pairs"] <= 0.10  # With so few pairs, one seed's share varies by 0.025.
        assert 100 <= len(fb.get.networks(adata).consensus()) <= 1000

    def test_the_hubs_of_the_network_are_not_removed_with_a_faint_one(self):
        adata = spoiled.with_factors(1, 0.02, n_genes=300, n_cells=[40_000])
        assert error_rates(adata)["false pairs"] <= 0.07
        assert fb.get.networks(adata).params["n_factors"] == [1]

    def test_a_number_fixes_them(self, confounded):
        assert overlap(*(fb.infer(confounded, "cell_type", n_factors=each) for each in (6, "auto"))) > 0.98
        net, (doubt,) = infer_and_doubts(confounded, n_factors=0)
        assert "n_factors='auto'" in doubt
        assert net.factors().empty
        with pytest.warns(fb.FasjemWarning, match="fewer were removed"):
            assert fb.infer(confounded[:40].copy(), "cell_type", n_factors=30).params["n_factors"] == [13]

    @tolerates(".*n_factors='auto'")
    def test_edges_by_number_keep_them_and_the_tests_do_not(self, confounded):
        net, kept = (fb.infer(confounded, "cell_type", n_edges=2000, n_factors=each) for each in ("auto", 0))
        assert_same_edges(net, kept)
        passing, true = pairs(net.consensus().query("qvalue <= 0.05")), pairs(fb.datasets.true_edges(confounded))
        assert len(passing & true) >= max(0.9 * len(passing), 400)

    def test_any_order_and_any_memory(self, confounded):
        rng = np.random.default_rng(0)
        shuffled = confounded[rng.permutation(confounded.n_obs)][:, rng.permutation(confounded.n_vars)].copy()
        assert_same_edges(fb.infer(shuffled, "cell_type", memory="4MB"), fb.infer(confounded, "cell_type"))

    def test_stability_removes_them_too(self, confounded):
        assert fb.stability(confounded, "cell_type", n_subsamples=2)["stability"].mean() > 0.8

    def test_the_estimator(self, confounded):
        labels = confounded.obs["cell_type"]
        covariances = [np.cov(confounded.X[labels == each].T) for each in "AB"]
        for model in (fb.FASJEM().fit(confounded.X, labels), fb.FASJEM().fit_covariances(covariances, 1500)):
            assert [each.shape for each in model.loadings_] == [(300, 6)] * 2
            assert 500 < len(model.pairs_) < 600


def test_without_tests_indirect_pairs_stay_out():
    cells, labels = chain_cells(1500, 3000, 2)
    pairs_found = fb.FASJEM(fdr=None).fit(cells, labels).pairs_
    direct = np.diff(pairs_found).ravel() == 1
    assert direct.sum() == 1499
    assert (~direct).sum() <= 60


def test_rows_keep_their_error_rate_among_many_groups():
    rates = [error_rates(fb.datasets.shared_graphs(200, [400] * 20, shared=0.5, seed=seed)) for seed in range(2)]
    assert np.mean([each["false rows"] for each in rates]) <= 0.055
