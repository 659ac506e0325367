import numpy as np
import pytest

import fasjem_bio as fb


def test_true_edges_are_more_stable_and_draws_are_seeded(gaussian):
    table = fb.stability(gaussian, "cell_type", n_edges=250, n_subsamples=10)
    is_true = table.merge(fb.datasets.true_edges(gaussian), "left", ["source", "target", "group"])["weight_y"].notna()
    assert table["stability"][is_true].mean() > table["stability"][~is_true].mean() + 0.3
    assert table.equals(fb.stability(gaussian, "cell_type", n_edges=250, n_subsamples=10))
    assert not table.equals(fb.stability(gaussian, "cell_type", n_edges=250, n_subsamples=10, seed=1))


def test_an_edge_from_one_donor_is_unstable_over_donors(gaussian):
    gaussian.obs["donor"] = np.arange(gaussian.n_obs) % 6
    own = (gaussian.obs["donor"] == 0).to_numpy()
    gaussian.X[own, :2] += 4 * np.random.default_rng(0).standard_normal((own.sum(), 1))

    def stability(**options):
        return fb.stability(gaussian, "cell_type", **options).query("source == 'G0' and target == 'G1'")["stability"]

    assert stability(sample=None).min() == 1
    assert stability(sample="donor").between(0.2, 0.8).all()
    assert stability().equals(stability(sample="donor"))
    with pytest.raises(ValueError, match="come from one"):
        stability(sample="cell_type")


def test_no_edges(gaussian):
    assert fb.stability(gaussian, "cell_type", lam=1e6).columns[-3:].tolist() == ["direct", "caveat", "stability"]
