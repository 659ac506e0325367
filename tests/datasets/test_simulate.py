import numpy as np
import pytest

import fasjem_bio as fb
from benchmarks.common import by_group, true_masks, upper


@pytest.mark.parametrize("simulate", [fb.datasets.shared_graphs, fb.datasets.random_graph_model])
def test_cells_follow_the_stated_truth(simulate):
    adata = simulate(20, [40_000, 40_000])
    truth = fb.datasets.true_edges(adata)
    for group, block, mask in zip("AB", by_group(adata), true_masks(adata), strict=True):
        inverse = np.linalg.inv(np.cov(block.T))
        partial = upper([-inverse / np.sqrt(np.outer(inverse.diagonal(), inverse.diagonal()))])[0]
        np.testing.assert_allclose(partial[mask], truth.loc[truth["group"] == group, "weight"], atol=0.02)
        assert np.abs(partial[~mask]).max() < 0.02


@pytest.mark.parametrize("topology", ["random", "scale-free"])
def test_shared_and_specific_parts(topology):
    n_groups = true_masks(fb.datasets.shared_graphs(200, [5] * 3, topology=topology)).sum(axis=0)
    assert np.bincount(n_groups)[1:].tolist() == [180, 0, 240]


def test_the_papers_densities():
    np.testing.assert_allclose(
        true_masks(fb.datasets.random_graph_model(300, [5, 5])).mean(axis=1), [0.05, 0.1], atol=0.005
    )


def test_counts_have_uneven_depth_and_are_seeded():
    adata = fb.datasets.counts()
    totals = np.ravel(adata.X.sum(axis=1))
    assert 8 < np.quantile(totals, 0.99) / np.quantile(totals, 0.01) < 12
    assert (adata.X != fb.datasets.counts().X).nnz == 0
