import pickle

import numpy as np
import pytest
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

import fasjem_bio as fb
from benchmarks.common import average_precision, by_group, true_masks, upper
from fasjem_bio.core.fasjem import joint
from fasjem_bio.core.screen import scores
from tests.support import tolerates
from tests.support.plain_pipeline import convex_solution, joint_backward_map, soft


def fit(adata, **options):
    return fb.FASJEM(**options).fit(adata.X, adata.obs["cell_type"])


@parametrize_with_checks([fb.FASJEM()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("norm", "epsilon"), [("group2", 1.0), ("group2", 1.5), ("groupinf", 0.9)])
@pytest.mark.usefixtures("without_rescoring")  # That has no plain formula; tests/core/test_rescoring.py covers it.
@tolerates("With norm='groupinf'")
def test_joint_method_matches_plain_numpy(gaussian, norm, epsilon):
    a, units = joint_backward_map([block.astype(float) for block in by_group(gaussian)])
    expected = convex_solution(a, 2.0, epsilon, norm) / units
    found = upper(fit(gaussian, lam=2.0, norm=norm, epsilon=epsilon, fdr=None).partial_correlation_)
    assert np.count_nonzero(found) > 100
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_paper_method_is_the_published_formula():
    adata = fb.datasets.shared_graphs(20, [200, 150])
    a = np.array([np.linalg.inv(soft(np.cov(block.T.astype(float), bias=True), 0.02)) for block in by_group(adata)])
    expected = convex_solution(a.reshape(2, -1), 0.4, 0.7, "group2").reshape(a.shape)
    found = fit(adata, method="paper", v=0.02, lam=0.4, epsilon=0.7, fdr=None).precision_
    np.testing.assert_allclose([each.toarray() for each in found], expected, atol=1e-4)


def test_paper_method_chooses_a_definite_v_and_refuses_others():
    adata = fb.datasets.shared_graphs(100, [40, 50], margin=3)
    v = fit(adata, method="paper", n_edges=50).v_
    assert v * 1000 == pytest.approx(round(v * 1000))
    assert min(np.linalg.eigvalsh(soft(np.cov(block.T, bias=True), v))[0] for block in by_group(adata)) > 1e-3
    with pytest.raises(ValueError, match="not positive definite"):
        fit(adata, method="paper", v=0.001)


@tolerates("The variances differ")
def test_paper_method_warns_when_v_erases_nearly_everything():
    adata = fb.datasets.shared_graphs(margin=0.05)
    with pytest.warns(fb.FasjemWarning, match="erases all but"):
        assert fit(adata, method="paper", n_edges=3, fdr=None).v_ > 0.5


def test_paper_method_falls_back_to_correlations_with_a_warning():
    adata = fb.datasets.shared_graphs(100, [40, 50])
    adata.X *= np.geomspace(0.01, 100, 100, dtype=np.float32)
    with pytest.warns(fb.FasjemWarning, match="correlations were used"):
        assert len(fit(adata, method="paper", n_edges=50).pairs_) == 50


@pytest.mark.parametrize("method", ["joint", "paper"])
@pytest.mark.parametrize("n_edges", [1, 37, 400])
def test_n_edges_counts_pairs_and_its_lam_reproduces_them(gaussian, method, n_edges):
    model = fit(gaussian, method=method, n_edges=n_edges, epsilon=1.4, fdr=None)
    assert np.count_nonzero(upper(model.precision_).any(axis=0)) == n_edges
    assert np.array_equal(fit(gaussian, method=method, lam=model.lam_, epsilon=1.4).pairs_, model.pairs_)


def test_precision_is_in_the_units_of_the_data():
    truth = np.array([[2, 0.8, 0], [0.8, 1, -3], [0, -3, 50]])
    cells = np.random.default_rng(0).multivariate_normal(np.zeros(3), np.linalg.inv(truth), 200_000)
    np.testing.assert_allclose(fb.FASJEM().fit(cells).precision_[0].toarray(), truth, rtol=0.05)


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_covariances_give_what_cells_give(gaussian, method, monkeypatch):
    """Covariances do not show the slight skewness of the cells. With its two corrections off, nothing else differs."""
    monkeypatch.setattr(joint, "SKEW_DAMPING", 0)
    monkeypatch.setattr(scores, "tame_tail", lambda z, *_: z)
    blocks, model = by_group(gaussian), fb.FASJEM(method=method, n_edges=60)
    model.fit_covariances([np.cov(block.T, bias=True) for block in blocks], list(map(len, blocks)))
    expected = upper(fit(gaussian, method=method, n_edges=60).precision_)
    np.testing.assert_allclose(upper(model.precision_), expected, atol=1e-3 if method == "joint" else 1e-5)


def test_proximal_solver_in_the_pipeline(gaussian):
    exact, proximal = (upper(fit(gaussian, n_edges=60, solver=solver).precision_) for solver in ("exact", "proximal"))
    np.testing.assert_allclose(proximal, exact, atol=1e-4)


def test_sparse_input_feature_order_and_pickling():
    adata = fb.datasets.shared_graphs(150, [100, 100])
    order = np.random.default_rng(0).permutation(150)
    model = pickle.loads(
        pickle.dumps(fb.FASJEM(n_edges=100).fit(sparse.csc_array(adata.X[:, order]), adata.obs["cell_type"]))
    )
    expected = [each[order][:, order] for each in fit(adata, n_edges=100).precision_]
    np.testing.assert_allclose(upper(model.precision_), upper(expected), atol=1e-4)


def test_ranking_beats_the_paper_method_on_shared_graphs():
    adata = fb.datasets.shared_graphs(150, [400, 150, 60, 40])
    joint, paper = (
        average_precision(fit(adata, method=m, n_edges=1500, fdr=None).precision_, true_masks(adata))
        for m in ("joint", "paper")
    )
    assert joint > max(0.75, 1.2 * paper)


def test_an_overestimated_eigenvalue_is_survived(monkeypatch):
    adata = fb.datasets.shared_graphs(200, [20, 20])
    monkeypatch.setattr(joint, "smallest_eigenvalue", lambda *args, **kwargs: 10.0)
    assert np.isfinite(upper(fit(adata, n_edges=20, v=0).precision_)).all()


def test_groupinf_warns_that_groups_cannot_differ(gaussian):
    with pytest.warns(fb.FasjemWarning, match="same edges"):
        fit(gaussian, norm="groupinf", n_edges=10)


@pytest.mark.parametrize(
    ("covariances", "n_samples", "message"),
    [
        ([[[1, 2], [2, 1]]], 50, "not positive semi-definite"),
        ([[[-1, 0], [0, 1]]], 50, "not positive semi-definite"),
        ([[[1, 0.5], [0.1, 1]]], 50, "not symmetric"),
        ([[[1, np.nan], [np.nan, 1]]], 50, r"NaN .* \(0, 1\)"),
        ([np.eye(2), np.eye(3)], 50, "one size"),
        ([np.eye(2)], [50, 50], "n_samples"),
        ([], 50, "square"),
    ],
)
def test_unusable_covariances(covariances, n_samples, message):
    with pytest.raises(ValueError, match=message):
        fb.FASJEM().fit_covariances(covariances, n_samples)


def test_unusable_samples(gaussian):
    with pytest.raises(ValueError, match="one label for each"):
        fb.FASJEM().fit(gaussian.X, [0, 1])
    with pytest.raises(ValueError, match="at least 3 samples"):
        fb.FASJEM().fit(gaussian.X, np.arange(gaussian.n_obs) == 0)
    gaussian.X[450, 7] = np.inf
    with pytest.raises(ValueError, match="row 450, column 7"):
        fit(gaussian)
