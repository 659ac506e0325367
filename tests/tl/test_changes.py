"""What a condition changes besides pairs, and what must not pass for a change."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks import conditions
from benchmarks.conditions import by_samples, called
from fasjem_bio.core.conditions.activity import _steady_genes
from fasjem_bio.core.conditions.design import Design, Term
from tests.support import pairs

SETS = {"first": [f"G{i}" for i in range(6)], "second": [f"G{i}" for i in range(6, 12)]}


def unchanged(n_donors=(8, 8), seed=0, **options):
    return fb.datasets.donors(120, n_donors, n_groups=1, n_changed=0, seed=seed, **options)


def treated(adata):
    return (adata.obs["condition"] == "treated").to_numpy()


@pytest.mark.parametrize("share", [0.5, 0.125])
def test_activity_is_the_planted_fold_change(share):
    adata = unchanged(paired=True)
    adata = conditions.thinned(adata, treated(adata), adata.var_names.isin(SETS["first"]), share)
    change = by_samples(adata, modules=SETS, paired="donor")
    table = change.activity().set_index("module")
    assert table["significant"].to_dict() == {"first": True, "second": False}
    assert table["log2_fold_change"].to_list() == pytest.approx([np.log2(share), 0], abs=0.2)
    means = change.sample_activity("first").groupby("condition")["activity"].mean()
    assert means["treated"] - means["control"] == pytest.approx(np.log2(share), abs=0.2)


def test_a_broad_response_does_not_move_the_other_modules():
    adata = unchanged(paired=True)
    adata = conditions.thinned(adata, treated(adata), np.arange(120) >= 84, 0.1)
    assert by_samples(adata, modules=SETS, paired="donor").activity()["log2_fold_change"].abs().max() < 0.2


def test_the_choice_of_steady_genes_adds_no_noise_that_the_samples_cannot_show():
    rng, arm = np.random.default_rng(0), np.arange(40) % 2
    design, shifts = Design(Term(arm, 2), np.empty((40, 0)), np.zeros(40, np.intp)), []
    for _ in range(200):
        logs = 0.2 * rng.standard_normal((40, 50))
        steady = _steady_genes(1e4 * np.exp(logs), np.ones(40), [design]).indices
        effects = logs[arm == 1].mean(axis=0) - logs[arm == 0].mean(axis=0)
        shifts.append(effects[steady].mean() * np.sqrt(len(steady)) / (0.2 * np.sqrt(2 / 20)))
    assert np.var(shifts) < 1.5  # The closest half of the genes would give 2.5.


def test_activity_without_counts_follows_a_trait_and_heeds_covariates():
    rng, sample = np.random.default_rng(0), np.repeat(np.arange(20), 50)
    age = rng.normal(50, 10, 20)
    adata = ad.AnnData(rng.normal(size=(1000, 50)), var=pd.DataFrame(index=[f"G{i}" for i in range(50)]))
    adata.obs = adata.obs.assign(sample=sample, age=age[sample], stress=rng.normal(size=1000) + age[sample] / 10)
    adata.X[:, :6] += 0.03 * adata.obs[["age"]].to_numpy()
    adata.X[:, 6:12] += adata.obs[["stress"]].to_numpy()
    assert by_samples(adata, condition="age", modules=SETS).activity()["significant"].all()
    change = by_samples(adata, condition="age", modules=SETS, covariates="stress")
    (row,) = called(change.activity()).itertuples()
    assert (row.module, row.log2_fold_change) == ("first", pytest.approx(0.03 * age.std(), abs=0.04))
    assert change.params["tested_quantity"] == "correlation"


@pytest.mark.parametrize("reads", [False, True])
def test_a_change_of_mean_is_no_rewiring(reads):
    adata = unchanged((12, 12), n_cells=300)
    adata = conditions.thinned(adata, treated(adata), np.arange(120) % 3 == 0)
    if reads:
        adata.X.data = np.ceil(np.random.default_rng(0).gamma(adata.X.data, 60)).astype(np.float32)
    change = by_samples(adata)
    assert change.edges()["tested"].sum() > 100
    assert len(called(change.edges())) + len(called(change.modules())) <= 1
    assert len(called(change.activity())) >= 5


def test_genes_are_those_of_the_changed_pairs():
    adata = fb.datasets.donors(60, [8, 8], n_changed=3)
    table, planted = called(by_samples(adata).genes()), pairs(adata.uns["simulated"]["changes"])
    assert set(map(frozenset, zip(table["gene"], table["partner"], strict=True))) == planted
    assert set(table["gene"]) == set().union(*planted)


@pytest.mark.parametrize("n_donors", [(3, 3), (40, 40)])
def test_each_table_holds_its_null_and_says_what_it_could_have_seen(n_donors):
    changes = [by_samples(unchanged(n_donors, seed, n_cells=60)) for seed in range(32)]
    assert max(conditions.with_calls(changes).values()) <= len(changes) / 8
    assert "rules out only large effects" in repr(changes[-1])


def test_an_effect_of_the_detectable_size_mostly_passes():
    size = np.median([by_samples(unchanged(seed=s), modules=SETS).activity()["detectable"] for s in range(3)])
    passed = []
    for seed in range(10):
        adata = unchanged(seed=seed)
        adata = conditions.thinned(adata, treated(adata), adata.var_names.isin(SETS["first"]), 2**-size)
        passed.append("first" in set(called(by_samples(adata, modules=SETS).activity())["module"]))
    assert 6 <= sum(passed) <= 10
    assert size < 1


def test_only_the_users_hypotheses_are_tested():
    adata = fb.datasets.donors(60, [8, 8], n_groups=1, n_changed=3)
    planted = tuple(adata.uns["simulated"]["changes"].iloc[0, :2])
    asked = [planted, planted[::-1], ("g0", "G30"), ("G1", "absent"), ("G2", "G2")]
    with pytest.warns(fb.FasjemWarning, match="lacks 'absent'"):
        change = by_samples(adata, pairs=asked, modules=SETS, n_top_genes=10)
    table = change.edges()
    assert table["significant"].tolist() == [True, False, False, False]
    assert set(table["reason"]) == {"", "absent is not in the data", "both are one gene"}
    assert table["qvalue"][0] == pytest.approx(2 * table["pvalue"][0])
    assert set(change.activity()["module"]) == set(change.modules()["module"]) == set(SETS)


def along_a_time():
    """Genes 0 and 1 grow together, 2 and 3 are always linked, and 4 to 9 only rise."""
    rng = np.random.default_rng(0)
    time, x = rng.random(2000), rng.normal(size=(2000, 50))
    x[:, 1] += time * x[:, 0]
    x[:, 3] += 0.5 * x[:, 2]
    x[:, 4:10] += 40 * time[:, None] ** 2
    return ad.AnnData(x, obs=pd.DataFrame({"time": time}).rename(index=str))


def test_a_pseudotime_gives_windows_and_trends():
    adata = along_a_time()
    adata.obs.iloc[:100, 0] = np.resize([np.nan, np.inf], 100)
    with pytest.warns(fb.FasjemWarning, match="100 cells with a missing label"):
        net = fb.infer(adata, "time")
    assert np.ptp(net.params["n_cells"]) <= 1
    assert pairs(net.consensus().head(2)) == {frozenset("01"), frozenset("23")}
    assert not net.degree()[4:10].any(axis=None)
    (row,) = called(fb.get.networks(adata).trends()).itertuples()
    # On Fisher's scale the correlation is arcsinh(time).
    assert ({row.source, row.target}, row.slope) == ({"0", "1"}, pytest.approx(np.arcsinh(1), abs=0.15))
    weights, activity = fb.pl.trends(net, [("1", "0")], {"rising": list("456")}, show=False)
    assert np.corrcoef(weights.containers[0][0].get_xydata().T)[0, 1] > 0.9
    assert np.ptp(activity.containers[0][0].get_ydata()) == pytest.approx(
        np.ptp(40 * np.square(net.params["window_times"])), abs=1
    )


def test_a_shuffled_time_has_no_trend_and_numbered_clusters_stay_groups():
    adata = along_a_time()[:, [0, 1, 2, 3, *range(10, 50)]].copy()
    adata.obs = adata.obs.assign(shuffled=np.random.default_rng(1).random(2000), cluster=np.arange(2000) % 40)
    assert fb.infer(adata, "shuffled").trends()["significant"].tolist() == [False, False]
    net = fb.infer(adata, "cluster")
    assert net.groups == list(map(str, range(40)))
    with pytest.raises(ValueError, match="continuous groupby"):
        net.trends()
