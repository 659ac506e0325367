"""Groups lend each other strength, without lending what is false."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.core.testing.posterior import posterior
from tests.support import pairs


def rows(table):
    return {(frozenset(row[:2]), row[2]) for row in table[["source", "target", "group"]].to_numpy()}


@pytest.mark.parametrize(
    ("design", "power", "gain"),
    [
        ({"n_cells": [60] * 40, "shared": 1}, 0.85, 5),
        ({"n_cells": [100] * 20, "shared": 0.5}, 0.42, 2),
        ({"n_cells": [1000, 400, 100, 40]}, 0.78, 1.3),
        ({"n_cells": [300] * 4, "shared": 0}, 0.45, 1),
    ],
    ids=["many small", "half shared", "unequal", "nothing shared"],
)
def test_power_and_false_rows(design, power, gain):
    counts = np.zeros(4)
    for seed in range(3):
        adata = fb.datasets.shared_graphs(200, seed=seed, **design)
        edges, truth = fb.infer(adata, "cell_type").edges(), rows(fb.datasets.true_edges(adata))
        counts += len(truth), len(edges), len(rows(edges) & truth), len(rows(edges[edges["own"]]) & truth)
    n_true, n_listed, n_right, n_own = counts
    assert n_right >= max(power * n_true, gain * n_own, 0.94 * n_listed)


def test_a_shuffled_group_gets_no_rows_and_takes_none():
    adata = fb.datasets.shared_graphs(150, [200] * 6, shared=1)
    noise = adata[:300].copy()
    noise.X, noise.obs["cell_type"] = np.random.default_rng(0).permuted(noise.X, axis=0), "noise"
    alone = fb.infer(adata, "cell_type").edges()
    beside = fb.infer(ad.concat([adata, noise], index_unique="-"), "cell_type").edges()
    assert (beside["group"] == "noise").sum() <= 3
    assert len(beside) > 0.9 * len(alone) > 1000


def test_a_group_that_has_nothing_casts_little_doubt_on_small_groups():
    """With few pairs, a small group's propensity depends on those of the others. Their plain mean would cost 0.06."""
    dof, lost = np.tile([1500.0, 1500, 60, 60, 60, 60, 400], (60, 1)), []
    for seed in range(4):
        z = np.random.default_rng(seed).standard_normal(dof.shape) + 0.15 * np.sqrt(dof) * (np.arange(7) < 6)
        alone, beside = (posterior(z[:, :n], dof[:, :n], np.ones(60), 10**4, 0.075).chance[:, 2:6] for n in (6, 7))
        lost.append(np.mean(alone - beside))
    assert np.mean(lost) < 0.04


def test_a_gene_that_a_group_hardly_expresses_is_lent_no_edge():
    adata = fb.datasets.counts(100, [600] * 4, mean_count=3, shared=1)
    before = fb.infer(adata, "cell_type").edges("A")
    genes, values = before["source"].unique()[:10], pd.DataFrame(adata.X.toarray(), adata.obs_names, adata.var_names)
    values.loc[adata.obs["cell_type"] == "A", genes] = np.random.default_rng(0).poisson(0.04, (600, 10))
    after = fb.infer(ad.AnnData(values, obs=adata.obs), "cell_type").neighbors(genes)["group"].value_counts()
    assert after.get("A", 0) == 0
    assert after["B"] >= 10


def test_no_edge_has_the_opposite_sign_to_what_its_group_measured():
    net = fb.infer(fb.datasets.shared_graphs(200, [60] * 20, shared=0.8, seed=3), "cell_type")
    weight, measured = net._estimate.weight, net._estimate.tests.partial
    assert (weight != 0).sum() > 3500
    assert (weight * measured)[weight != 0].min() > 0


def test_a_gene_that_is_noise_in_one_group_is_lent_next_to_none_of_its_edges():
    """The group then shares a fifth less, so its other edges need more evidence too, and about a fifth of them go."""
    rng, group = np.random.default_rng(0), np.arange(21 * 150) % 21
    values = rng.standard_normal((len(group), 410))
    values[:, 15:315] += 0.15 * values[:, :15].repeat(20, axis=1)
    adata = ad.AnnData(values, obs=pd.DataFrame({"cell_type": group}).rename(index=str))

    def edges_of_hubs():
        return np.bincount(fb.infer(adata, "cell_type").edges(0)["source"].astype(int), minlength=15)[:15]

    before = edges_of_hubs()
    adata.X[group == 0, :3] = rng.standard_normal((150, 3))
    after = edges_of_hubs()
    assert after[:3].sum() <= 2 < 40 < before[:3].sum()
    assert after[3:].sum() >= 0.7 * before[3:].sum()


def test_small_groups_keep_the_error_rate_beside_large_ones_that_share_nothing():
    """The false pairs of all groups' tests would make up a third of the rows of the smallest."""
    edges = []
    for seed in range(6):
        adata = fb.datasets.shared_graphs(200, [1000, 1000, 200, 60], shared=0, seed=seed)
        table, truth = fb.infer(adata, "cell_type").edges(), rows(fb.datasets.true_edges(adata))
        edges.append(table.assign(false=[(frozenset(row[:2]), row[2]) not in truth for row in table.to_numpy()]))
    counts = pd.concat(edges).groupby("group")["false"].agg(["sum", "size"])
    assert (counts["sum"] <= 0.05 * counts["size"] + 2 * np.sqrt(0.05 * counts["size"]) + 1).all()
    assert counts.loc["C", "size"] > 300


def test_a_shared_pair_is_in_two_groups():
    n_shared = n_false = 0
    for seed in range(3):
        adata = fb.datasets.shared_graphs(200, [1000, 400, 100, 40], seed=seed)
        truth = fb.datasets.true_edges(adata).groupby(["source", "target"]).size()
        shared = pairs(fb.infer(adata, "cell_type").consensus().query("pattern == 'shared'"))
        n_shared, n_false = n_shared + len(shared), n_false + len(shared - set(map(frozenset, truth.index[truth > 1])))
    assert n_false <= 0.04 * n_shared
    assert n_shared > 600


@pytest.mark.parametrize("fdr", [0.01, 0.05, 0.2])
def test_a_rows_qvalue_agrees_with_its_being_listed(fdr):
    net = fb.infer(fb.datasets.shared_graphs(100, [300, 100, 60]), "cell_type", fdr=fdr)
    assert np.array_equal(net._estimate.tests.qvalue <= fdr, net._estimate.weight != 0)
    edges = net.edges()
    assert 0 < edges["own"].sum() < len(edges)
    assert edges["pvalue"][edges["own"]].max() <= fdr < edges["pvalue"].max()


def test_many_pairs_are_judged_alike_in_any_order_and_without_a_few_of_them():
    """Weak edges in small groups, whose rows hang on how often each group has what the others have."""
    rng, dof = np.random.default_rng(0), np.tile(np.geomspace(2000, 30, 16), (2500, 1))
    present = rng.random(dof.shape) < rng.uniform(0.6, 0.95, 16)
    z = rng.standard_normal(dof.shape) + present * rng.uniform(0.05, 0.15, (2500, 1)) * np.sqrt(dof)

    def chances(some):
        return posterior(z[some], dof[some], np.ones(len(some)), 10**6, 0.075).chance

    expected, order = chances(np.arange(2500)), rng.permutation(2500)
    np.testing.assert_allclose(chances(order), expected[order], atol=1e-3)
    fewer = (rng.permutation(2500)[20:] for _ in range(5))
    assert np.mean([np.abs(chances(some) - expected[some]) for some in fewer]) < 0.005
