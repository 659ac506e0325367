"""A change means that the link changed, and not the means or the spreads of its genes. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import fasjem_bio as fb
from benchmarks import conditions
from benchmarks.conditions import by_samples, called
from tests.support import pairs
from tests.support.studies import PLANTED, counted, linked_logs, plain

FIRST, SECOND = ({pair for pair in PLANTED if (max(int(gene[1:]) for gene in pair) < 10) == low} for low in (1, 0))


def as_reads(adata):
    adata.X.data = np.ceil(np.random.default_rng(0).gamma(adata.X.data, 60)).astype(np.float32)
    return adata


def logged(adata):
    """Lose the counts."""
    adata.X.data *= np.random.default_rng(0).uniform(0.7, 1.3, adata.X.nnz).astype(np.float32)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def scaled(adata):
    adata.X = sc.pp.scale(logged(adata).X.toarray())
    return adata


def as_counts(adata):
    return adata


def along_a_time(seed=0):
    """The first five pairs keep their correlation while their genes rise. The others' correlation grows."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 4000)[:, None]
    logs = linked_logs(4000, 200, rng, np.where(np.arange(10) < 5, 0.8, 0.9 * time), 0.6)
    logs[:, :10] += 4 * time - 3
    return counted(logs + 0.5, rng, time=time[:, 0])


@pytest.mark.parametrize("form", [as_counts, logged, scaled])
def test_a_trend_of_means_is_no_trend(form, device):
    table = plain(form(along_a_time()), "time", device=device).trends()
    assert pairs(called(table)) == pairs(table.query("kind == 'coupling'")) == SECOND
    assert (called(table)["slope"] > 0).all()
    assert pairs(table[table["follows_means"]]) == FIRST


def test_the_slope_is_that_of_the_covariance():
    """Log-normal rates have the covariance exp(ρσ²) − 1, of which the test takes a damped form."""
    slopes = pd.concat(called(plain(along_a_time(seed), "time").trends())["slope"] for seed in range(4))
    assert slopes.mean() == pytest.approx(0.5 * np.arcsinh(np.expm1(0.9 * 0.36) / 0.5), rel=0.15)


def test_a_trend_of_spreads_is_named():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 6000)[:, None]
    logs = linked_logs(6000, 100, rng, spread=0.7)
    logs[:, :10] *= 1 - 0.6 * time
    table = plain(counted(logs + 1.5, rng, time=time[:, 0]), "time").trends()
    assert pairs(called(table)) == pairs(table.query("kind == 'spread'")) == FIRST


def two_arms(factor):
    """In the second arm, the genes of the first five pairs vary `factor` times as much, and the others are unlinked."""
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(24), 300)
    case = (donor % 2 == 1)[:, None]
    logs = linked_logs(len(donor), 150, rng, np.where(case & (np.arange(10) >= 5), 0, 0.8), 0.7)
    logs[:, :10] *= np.where(case, factor, 1)
    return counted(logs + 0.5, rng, sample=donor, condition=np.where(case[:, 0], "b", "a"))


@pytest.mark.parametrize(("factor", "form"), [(0.5, as_counts), (1.4, as_counts), (0.5, as_reads), (0.5, logged)])
def test_spread_is_not_coupling(factor, form):
    table = by_samples(form(two_arms(factor))).edges()
    assert pairs(table.query("kind == 'coupling'")) == SECOND
    assert len(pairs(table.query("kind == 'spread'")) & FIRST) >= 4
    assert set(table["kind"][~table["significant"]]) == {""}


def test_the_kind_of_a_module():
    rng, donor = np.random.default_rng(0), np.repeat(np.arange(16), 200)
    case, logs = (donor % 2 == 1)[:, None], rng.normal(0, 0.6, (len(donor), 100))
    rho = np.where(case & (np.arange(12) >= 6), 0.3, 0.8)
    logs[:, :12] = rho * rng.normal(0, 0.6, (len(donor), 2)).repeat(6, axis=1) + np.sqrt(1 - rho**2) * logs[:, :12]
    logs[:, :6] *= np.where(case, 0.5, 1)
    sets = {"calmer": [f"G{j}" for j in range(6)], "looser": [f"G{j}" for j in range(6, 12)]}
    table = by_samples(counted(logs + 1, rng, sample=donor, condition=case[:, 0]), modules=sets).modules()
    assert table.set_index("module")["kind"].to_dict() == {"calmer": "spread", "looser": "coupling"}


def faint_study(n_changed, seed=0):
    """Half of the genes of each module fall to a quarter under the treatment."""
    adata = fb.datasets.donors(120, (10, 10), n_groups=1, n_cells=300, n_changed=n_changed, change=0.8, seed=seed)
    adata = conditions.thinned(adata, np.ones(adata.n_obs, bool), share=0.5)
    return conditions.thinned(
        adata, adata.obs["condition"] == "treated", (np.arange(120) % 2 == 0) & (np.arange(120) < 60)
    )


@pytest.mark.parametrize("form", [as_counts, logged, scaled])
def test_fold_changes_rewire_nothing_and_hide_no_real_change(form):
    adata = form(faint_study(n_changed=5))
    change, planted = by_samples(adata), pairs(adata.uns["simulated"]["changes"])
    assert len(pairs(called(change.edges())) - planted) + len(called(change.modules())) <= 1
    assert len(pairs(change.edges().query("kind == 'coupling'")) & planted) >= 4
    for table in (change.edges(), change.modules()):
        assert (np.sign(table["difference"]) == np.sign(table["effect"]))[table["tested"]].all()
        assert table[["weight_reference", "weight"]].abs().max(axis=None) < 1


@pytest.mark.parametrize("form", [logged, scaled])
def test_fold_changes_are_no_difference_between_groups_without_counts(form):
    adata = form(faint_study(n_changed=5))
    adata.obs = adata.obs[["condition"]]
    found, planted = (
        pairs(called(plain(adata, "condition", n_factors=0).differential("treated"))),
        pairs(adata.uns["simulated"]["changes"]),
    )
    assert len(found & planted) >= 4
    assert len(found - planted) <= 8


def test_the_weights_of_counts_are_their_correlations_where_spreads_are_alike():
    adata = two_arms(1.0)
    row = by_samples(adata).edges().set_index(["source", "target"]).loc["G10", "G11"]
    cells = adata.X[(adata.obs["condition"] == "a").to_numpy()].toarray()
    expected = np.corrcoef((cells[:, 10:12] / cells.sum(axis=1, keepdims=True)).T)[0, 1]
    assert (row["weight_reference"], row["weight"]) == pytest.approx((expected, 0), abs=0.06)


def test_activity_does_not_depend_on_the_order_of_the_genes():
    adata = fb.datasets.donors(200, [4, 4], n_groups=1, n_cells=12, n_changed=0)
    adata = conditions.thinned(adata, np.ones(adata.n_obs, bool), share=0.1)
    sets = {"first": [f"G{i}" for i in range(6)]}
    orders = (np.random.default_rng(seed).permutation(200) for seed in range(3))
    first, *others = (by_samples(adata[:, order].copy(), modules=sets).activity() for order in orders)
    for each in others:
        pd.testing.assert_frame_equal(each, first, rtol=1e-4)
