import numpy as np
import pytest

import fasjem_bio as fb
from benchmarks.common import by_group
from fasjem_bio.core.fasjem import joint
from tests.support import assert_same_edges, pairs, tolerates


def test_a_path_inverts_once_and_matches_single_fits(gaussian, monkeypatch):
    expected = [fb.infer(gaussian, "cell_type", lam=lam, fdr=None) for lam in (4, 2, 3)]
    inverted, invert = [], joint._invert_group
    monkeypatch.setattr(joint, "_invert_group", lambda *args: inverted.append(1) or invert(*args))
    for found, single in zip(fb.path(gaussian, "cell_type", lam=[4, 2, 3]), expected, strict=True):
        assert_same_edges(found, single)
    assert len(inverted) == 3


@pytest.mark.parametrize("criterion", ["cv", "ebic"])
@pytest.mark.parametrize("method", ["joint", "paper"])
def test_the_choice_is_near_the_truth(criterion, method):
    adata = fb.datasets.shared_graphs(60, [600, 600], shared=1)
    best = fb.tune(adata, "cell_type", criterion=criterion, method=method).best
    found, true = (
        pairs(fb.infer(adata, "cell_type", method=method, **best).edges()),
        pairs(fb.datasets.true_edges(adata)),
    )
    assert len(found & true) / len(found | true) > 0.75


def test_extended_bic_matches_least_squares(gaussian):
    net = fb.infer(gaussian, "cell_type", n_edges=50, fdr=None)
    expected = 2 * 50 * np.log(60)
    for group, block in zip(net.groups, by_group(gaussian), strict=True):
        cells, dof = (block - block.mean(axis=0)) / block.std(axis=0), len(block) - 1
        expected += len(net.edges(group)) * np.log(dof)
        for gene, row in enumerate(net.adjacency(group)):
            if row.nnz:
                expected += dof / 2 * np.log(np.linalg.lstsq(cells[:, row.indices], cells[:, gene])[1][0] / len(block))
    assert fb.tune(gaussian, "cell_type", criterion="ebic", n_edges=[50]).table["loss"][0] == pytest.approx(
        expected, rel=1e-4
    )


@tolerates("The best")
def test_grids_of_epsilon_and_v_and_their_ends(gaussian):
    options = {"n_edges": [5, 10], "epsilon": [0.5, 1], "v": [0.5, 1, 2], "n_folds": 2}
    with pytest.warns(fb.FasjemWarning, match="The best") as caught:
        table = fb.tune(gaussian, "cell_type", **options).table
    assert any("best lam" in str(each.message) and "lower end" in str(each.message) for each in caught)
    assert len(table.drop_duplicates(["v", "epsilon", "n_edges"])) == 12
    assert table.equals(fb.tune(gaussian, "cell_type", **options).table)


@tolerates("The best")
def test_held_out_cells_expose_overfitting():
    table = fb.tune(fb.datasets.shared_graphs(60, [100, 100], edges_per_gene=0), "cell_type", n_edges=[10, 300]).table
    assert table["loss"][1] > max(table["loss"][0], 0)


def test_bad_settings(gaussian):
    with pytest.raises(TypeError, match="unexpected keyword argument 'n_top_gene'"):
        fb.tune(gaussian, "cell_type", n_top_gene=5)
    with pytest.raises(ValueError, match="Lower n_folds"):
        fb.tune(gaussian, "cell_type", n_folds=50)
