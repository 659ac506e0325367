import anndata as ad
import numpy as np
import pytest
import scanpy as sc

import fasjem_bio as fb
from benchmarks import spoiled


@pytest.fixture
def fitted(counts):
    return fb.infer(counts, "cell_type")


@pytest.mark.parametrize("base", [None, 2])
def test_scores_of_log_normalised_values_are_scanpys(counts, fitted, base):
    sc.pp.normalize_total(counts, target_sum=1e4)
    sc.pp.log1p(counts, base=base)
    names = fb.score_modules(counts, fitted, seed=3)
    assert len(names) > 2
    for name, (_, genes) in zip(names, fitted.modules().groupby("module")["gene"], strict=True):
        sc.tl.score_genes(counts, genes.tolist(), random_state=3)
        np.testing.assert_allclose(counts.obs[name], counts.obs["score"], atol=1e-4)


def test_scores_of_counts_do_not_follow_depth(counts, fitted):
    abundant = counts.var_names[np.argsort(-spoiled.totals(counts.T))[:5]]
    module = fitted.modules().head(5).assign(gene=abundant, module=0)
    (name,) = fb.score_modules(counts, fitted, module)
    sc.tl.score_genes(counts, abundant.tolist())
    assert abs(counts.obs[name].corr(counts.obs["depth"])) < 0.1
    assert counts.obs["score"].corr(counts.obs["depth"]) > 0.3, "scanpy's score of the counts does"


def test_cells_on_disk_and_empty_cells(counts, fitted, tmp_path):
    counts.X = counts.X.multiply(np.arange(counts.n_obs)[:, None] > 0).tocsr()
    counts.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    found, expected = (each.obs[fb.score_modules(each, fitted)] for each in (backed, counts))
    assert np.isfinite(expected).all(axis=None)
    np.testing.assert_allclose(found, expected)
