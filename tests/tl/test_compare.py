import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks import conditions
from benchmarks.conditions import called
from tests.support import ODD_GENES, ROOT, count_reads, pairs, peak_bytes, real_file, snapshot, tolerates


def compare(adata, groupby="cell_type", **options):
    return fb.compare(adata, groupby, **{"condition": "condition", "sample": "sample", **options})


def assert_same(found, expected, **tolerance):
    for table in ("edges", "modules", "activity", "genes", "samples", "sample_activity", "module_genes", "untested"):
        left, right = (getattr(each, table)() for each in (found, expected))
        if tolerance:
            order = [name for name in ("source", "target", "module", "group", "sample", "gene") if name in left]
            left, right = (each.sort_values(order, ignore_index=True) for each in (left, right))
        pd.testing.assert_frame_equal(left, right, **tolerance)


@pytest.fixture(scope="module")
def _study():
    return fb.datasets.donors(60, [8, 8], n_changed=3)


@pytest.fixture
def study(_study):
    return _study.copy()


@pytest.fixture(scope="module")
def expected(_study):
    return compare(_study, inplace=False)


def gaussian_study(slopes, n_cells=200, seed=0):
    """Give each sample its own slope of gene 1 on gene 0. Genes 2, 3 and 4 are a chain in all of them."""
    sample = np.repeat(np.arange(len(slopes)), n_cells)
    x = np.random.default_rng(seed).standard_normal((len(sample), 50))
    x[:, 1] += np.asarray(slopes)[sample] * x[:, 0]
    for gene in (3, 4):
        x[:, gene] += 0.7 * x[:, gene - 1]
    adata = ad.AnnData(x)
    adata.obs["sample"] = sample
    return adata


def test_planted_changes_are_found_and_nothing_else(study, expected):
    assert pairs(called(expected.edges())) == pairs(study.uns["simulated"]["changes"])
    assert (called(expected.edges())["difference"] > 0.2).all()
    assert expected.edges()["qvalue"].dropna().is_monotonic_increasing


def test_sample_weights_are_partial_correlations():
    adata = gaussian_study([0.5] * 6, 3000)
    adata.obs["condition"] = adata.obs["sample"] % 2
    for row in (
        compare(adata, None).samples().query("source in ('0', '2', '3') and target in ('1', '3', '4')").itertuples()
    ):
        precision = np.linalg.inv(np.cov(adata.X[adata.obs["sample"] == int(row.sample), :5].T))
        i, j = int(row.source), int(row.target)
        assert row.weight == pytest.approx(-precision[i, j] / np.sqrt(precision[i, i] * precision[j, j]), abs=0.005)


def test_coherence_is_the_mean_correlation():
    adata = gaussian_study([0] * 6, 2000)
    adata.obs["condition"] = adata.obs["sample"] % 2
    adata.X[:, 2:5] /= adata.X[:, 2:5].std(axis=0)
    row = compare(adata, None).modules().iloc[0]
    mean = np.corrcoef(adata.X[adata.obs["condition"] == 0, 2:5].T)[np.triu_indices(3, 1)].mean()
    assert (row["n_genes"], row["weight_reference"]) == (3, pytest.approx(mean, abs=0.005))


def test_donors_that_merely_vary_are_no_difference():
    wrong = 0
    for seed in range(8):
        adata = gaussian_study(np.random.default_rng(seed).normal(0.5, 0.3, 8), 1000, seed)
        adata.obs["condition"] = adata.obs["sample"] < 4
        wrong += len(called(compare(adata, None).edges())) > 0
    assert wrong <= 1


@pytest.mark.parametrize("slopes", [[-0.4] * 10 + [0.4] * 10, [0] * 40 + [0.6] * 4], ids=["signs", "small arm"])
def test_an_edge_that_pooling_hides(slopes):
    adata = gaussian_study(slopes, 150)
    adata.obs["condition"] = (np.array(slopes) > 0)[adata.obs["sample"]]
    assert pairs(called(compare(adata, None).edges())) == {frozenset("01")}


def test_pairing_gains_power():
    own = np.random.default_rng(0).normal(0.6, 0.4, 8)
    adata = gaussian_study([*own, *own + 0.25], 1000)
    adata.obs["condition"], adata.obs["donor"] = adata.obs["sample"] // 8, adata.obs["sample"] % 8
    assert called(compare(adata, None, paired=None).edges()).empty
    for sample in ("sample", "donor"):
        assert pairs(called(compare(adata, None, sample=sample).edges())) == {frozenset("01")}
        assert pairs(called(compare(adata, None, sample=sample, paired="donor").edges())) == {frozenset("01")}


def test_a_trend_and_a_covariate_of_samples():
    age = np.random.default_rng(0).integers(20, 80, 24)
    adata = gaussian_study(age / 100)
    adata.obs["age"] = age[adata.obs["sample"]]
    adata.obs["condition"] = (age + np.random.default_rng(1).normal(0, 10, 24) > 50)[adata.obs["sample"]]
    (row,) = called(compare(adata, None, condition="age").edges()).itertuples()
    weights = [slope / np.hypot(1, slope) for slope in (age.mean() / 100, (age.mean() + age.std()) / 100)]
    assert (row.level, [row.weight_reference, row.weight]) == ("age", pytest.approx(weights, abs=0.04))
    assert len(called(compare(adata, None).edges())) == 1
    assert called(compare(adata, None, covariates="age").edges()).empty


def test_three_levels_and_a_reference():
    adata = gaussian_study([0.1] * 10 + [0.7] * 5)
    adata.obs["condition"] = np.array(["b", "a", "c"])[adata.obs["sample"] // 5]
    change = compare(adata, None, reference="b")
    assert (change.levels, called(change.edges())["level"].tolist()) == (["a", "c"], ["c"])


def test_a_covariate_of_cells_is_regressed_out():
    adata = gaussian_study([0] * 12)
    adata.obs["condition"], adata.obs["stress"] = adata.obs["sample"] < 6, np.random.default_rng(5).normal(size=2400)
    adata.obs["stress"] *= np.where(adata.obs["condition"], 1.5, 0.1)
    adata.X[:, :2] += adata.obs[["stress"]].to_numpy()
    assert len(called(compare(adata, None).edges())) == 1
    assert called(compare(adata, None, covariates="stress").edges()).empty


def test_small_samples_count_for_less():
    adata = gaussian_study([0.5] * 8 + [-2], 1000)[:8008].copy()
    adata.obs["condition"] = adata.obs["sample"] >= 4
    row = compare(adata, None).edges().set_index(["source", "target"]).loc["0", "1"]
    assert abs(row["difference"]) < 0.1


@pytest.mark.parametrize("spoil", [conditions.shallow, conditions.lower_means, conditions.fewer_cells])
def test_depth_means_and_abundance_are_no_difference(spoil):
    change = compare(spoil(fb.datasets.donors(120, [20, 20], n_cells=200, n_groups=1, n_changed=0), 1).copy())
    assert change.edges()["tested"].sum() > 100
    assert len(called(change.edges())) + len(called(change.modules())) <= 1


def test_a_module_that_dissolves(study):
    rng, x = np.random.default_rng(0), study.X.toarray()
    for (condition, *_), cells in study.obs.groupby(
        ["condition", "sample", "cell_type"], observed=True
    ).indices.items():
        if condition == "treated":
            depth = x[cells].sum(axis=1, keepdims=True)
            x[cells, :6] = rng.poisson(depth * rng.permuted(x[cells, :6] / depth, axis=0))
    study.X = x
    change = compare(study)
    row = change.modules().iloc[0]
    assert row["significant"]
    assert row["difference"] < -0.1
    assert {"G0", "G1", "G2"} <= set(change.module_genes().query("module == @row.module")["gene"])


def test_a_group_with_too_few_samples_is_untested(study):
    study = study[(study.obs["cell_type"] == "type 1") | ~study.obs["donor"].isin([f"D{n}" for n in range(7)])].copy()
    with pytest.warns(fb.FasjemWarning, match="Not tested: 'type 2' .*1 of 'control' and 8 of 'treated'"):
        change = compare(study)
    assert change.untested()["group"].tolist() == ["type 2"]
    assert change.edges("type 2")["pvalue"].isna().all()
    assert change.edges("type 2")["reason"].str.contains("too few samples").all()
    assert "untested: too few samples" in repr(change)
    assert len(called(change.edges("type 1"))) == 3


def test_the_network_is_that_of_infer_though_some_cells_cannot_be_tested():
    adata = fb.datasets.donors(120, [5, 5], n_groups=3, n_changed=0)
    obs = adata.obs
    rank = obs.groupby(["cell_type", "sample"], observed=True).cumcount()
    scarce = (obs["cell_type"] == "type 3") | ((obs["cell_type"] == "type 1") & (obs["donor"] == "D0"))
    adata = adata[~scarce | (rank < 2)].copy()
    net = fb.infer(adata, "cell_type", covariates="sample")
    with pytest.warns(fb.FasjemWarning, match="Not tested: 'type 3'"):
        change = compare(adata)
    columns = ["module", "gene", "name"]
    assert net.modules()["module"].nunique() > 3
    pd.testing.assert_frame_equal(change.module_genes()[columns], net.modules()[columns], check_dtype=False)
    assert change.params["n_cells"] == net.params["n_cells"]
    assert change.sample_activity(0, "type 1")["sample"].nunique() == 9


def test_a_group_that_its_samples_use_up_does_not_stop_the_others(study):
    study = study.copy()
    study.obs["cell_type"] = study.obs["cell_type"].astype(str).mask(~study.obs["sample"].duplicated(), "scattered")
    with pytest.warns(fb.FasjemWarning, match="Not tested: 'scattered'"):
        assert len(called(compare(study, min_cells=10).edges("type 1"))) == 3


def test_missing_labels_are_counted(study):
    study.obs.loc[study.obs_names[:7], "condition"] = np.nan
    with pytest.warns(fb.FasjemWarning, match="Left out 7 cells with a missing label in 'condition'"):
        assert compare(study).params["n_cells_without_design"] == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample": "condition"}, "only one sample in 'control', 'treated'"),
        ({"sample": "litter"}, "more than one condition.*paired='litter'"),
        ({"covariates": "site"}, "'site' is confounded with the condition"),
        ({"covariates": "donor"}, "'donor' is confounded with the condition"),
        ({"reference": "contrl"}, "no level of 'condition' named 'contrl'. Did you mean 'control'"),
        ({"paired": "donor"}, "design is unpaired"),
        ({"paired": "cell_type"}, "several values of 'cell_type'"),
        ({"condition": "study"}, "only the level"),
        ({"sample": "nothing"}, "no obs column"),
        ({"fdr": None}, "needs a false discovery rate"),
        ({"key_added": "simulated"}, "already holds"),
        ({"min_cells": 10**5}, "No group"),
    ],
)
def test_bad_designs_are_refused_before_reading(study, tmp_path, monkeypatch, options, message):
    number = study.obs["donor"].str[1:].astype(int)
    study.obs = study.obs.assign(litter=number % 4, site=(number // 4).astype(str), study="one")
    study.write_h5ad(tmp_path / "cells.h5ad")
    backed, reads = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), count_reads(monkeypatch)
    before = snapshot(backed)
    with pytest.raises(ValueError, match=message):
        compare(backed, **options)
    assert not reads
    assert snapshot(backed) == before


@pytest.mark.parametrize("form", ["dense", "csc", "backed", "lazy", "logged", "shuffled"])
def test_every_storage_form(study, expected, tmp_path, form):
    study.write_h5ad(tmp_path / "cells.h5ad")
    if form == "backed":
        study = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif form == "lazy":
        pytest.importorskip("xarray")
        study.write_zarr(tmp_path / "cells.zarr")
        study = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    elif form == "shuffled":
        study = study[np.random.default_rng(0).permutation(study.n_obs)]
    elif form == "logged":
        study.X = study.X.log1p()
    else:
        study.X = study.X.toarray() if form == "dense" else study.X.tocsc()
    assert_same(compare(study, memory="1MB", inplace=False), expected, atol=2e-3)


def test_on_a_gpu(study, expected, gpu):
    assert_same(compare(study, device=gpu), expected, atol=2e-3)


def test_on_a_cluster(study, expected):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, protocol="inproc://", dashboard_address="127.0.0.1:0"):
        assert_same(compare(study), expected, atol=2e-3)


def test_memory_does_not_grow_as_samples_times_genes_squared(expected):
    adata = fb.datasets.donors(600, [100, 100], n_cells=15, n_groups=1)
    assert peak_bytes(lambda: compare(adata, memory="40MB"))[1] < 40e6 < 200 * 600**2 * 4 / 2


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.parametrize("options", [{}, {"lam": 1e6}, {"condition": "dose"}], ids=str)
@tolerates("Sequencing depth comes from only")
def test_round_trip(study, tmp_path, kind, options):
    study.var_names = [*study.var_names[:-8], *ODD_GENES]
    study.obs["cell_type"] = study.obs["cell_type"].cat.rename_categories(["NK/T", "=1"])
    study.obs["dose"] = study.obs["donor"].cat.codes / 2
    study = study[:, 30:54].copy() if "lam" in options else study
    change = compare(study, **options)
    getattr(study[:, :5].copy(), f"write_{kind}")(tmp_path / "stored")
    restored = fb.get.comparison(getattr(ad, f"read_{kind}")(tmp_path / "stored"))
    assert_same(restored, change)
    assert (repr(restored), restored.params) == (repr(change), change.params)
    with pytest.raises(ValueError, match=r"Run fasjem_bio\.infer"):
        fb.get.networks(study)


def test_a_stored_comparison_of_format_1_opens():
    with pytest.warns(fb.FasjemWarning, match="Run compare again"):
        change = fb.get.comparison(ad.read_h5ad(ROOT / "tests/stored/simulated-comparison-v1.h5ad"))
    stored = pd.read_csv(ROOT / "tests/stored/simulated-comparison-v1.edges.tsv", sep="\t", keep_default_na=False)
    pd.testing.assert_frame_equal(change.edges()[stored.columns], stored)
    assert (np.sign(change.edges()["effect"]) == np.sign(stored["difference"])).all()
    for table in (change.activity, change.genes, change.sample_activity):
        assert table().empty
    assert (len(change.modules()) > 0, len(change.samples()) > 0, set(change.edges()["kind"])) == (True, True, {""})
    assert "edges differ" in repr(change)


def test_a_stored_comparison_of_format_2_opens():
    change = fb.get.comparison(ad.read_h5ad(ROOT / "tests/stored/simulated-comparison-v2.h5ad"))
    for name in ("activity", "genes"):
        stored = pd.read_csv(ROOT / f"tests/stored/simulated-comparison-v2.{name}.tsv", sep="\t", keep_default_na=False)
        pd.testing.assert_frame_equal(getattr(change, name)()[stored.columns], stored, check_dtype=False)


def test_a_stored_comparison_of_format_3_opens():
    change = fb.get.comparison(ad.read_h5ad(ROOT / "tests/stored/simulated-comparison-v3.h5ad"))
    stored = pd.read_csv(ROOT / "tests/stored/simulated-comparison-v3.edges.tsv", sep="\t", keep_default_na=False)
    pd.testing.assert_frame_equal(change.edges()[stored.columns], stored, check_dtype=False)
    assert set(stored["kind"]) == {"", "coupling"}


def test_a_stored_comparison_of_format_4_opens():
    change = fb.get.comparison(ad.read_h5ad(ROOT / "tests/stored/simulated-comparison-v4.h5ad"))
    for name, table in (("activity", change.activity()), ("samples", change.samples())):
        stored = pd.read_csv(ROOT / f"tests/stored/simulated-comparison-v4.{name}.tsv", sep="\t", keep_default_na=False)
        numbers = stored.select_dtypes("number").columns
        pd.testing.assert_frame_equal(table[numbers], stored[numbers], check_dtype=False)
        assert (table[["trait", "interaction"]] == stored[["trait", "interaction"]]).all(axis=None)


def test_real_donors_in_random_arms():
    adata = ad.read_h5ad(real_file("expression/onek1k_40donors.h5ad"))
    tables = [compare(conditions.in_arms(adata, (8, 30), seed)).edges() for seed in range(4)]
    assert min(table["tested"].sum() for table in tables) > 300
    assert sum(len(called(table)) > 0 for table in tables) <= 1
