"""The plain call allows for the samples that obs names, and for nothing that only looks like one."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.cells.vocabulary import Role, role_of
from tests.support import assert_same_edges, infer_and_doubts, pairs
from tests.support.studies import cells_of, counted, is_right, linked_logs, plain, shifted_samples, true_and_false


@pytest.fixture(scope="module")
def _shifted():
    return shifted_samples()


@pytest.fixture
def shifted(_shifted):
    return _shifted[0].copy(), _shifted[1]


@pytest.mark.parametrize(
    ("role", "names"),
    [
        (Role.DONOR, "donor donor_id PatientID mouse.id ind_cov Individual subject_no"),
        (Role.SAMPLE, "sample Sample_ID sampleid hash.ID HTO_maxID replicate biosample_uuid"),
        (Role.LIBRARY, "orig.ident library_id lane Channel"),
        (Role.BATCH, "batch 10x_run seq_batch Plate study_site chemistry"),
        (Role.CONDITION, "condition stim Treatment timepoint mouse.sex tumor_site day"),
        (Role.TRAIT, "sample_type disease_stage patient_group"),
        (None, "leiden subtype cluster_by_sample trunk sample_score lib_size nCount_HTO ifn_status guide cell_type"),
    ],
)
def test_the_roles_of_names(role, names):
    assert {name: role_of(name) for name in names.split()} == dict.fromkeys(names.split(), role)


@pytest.mark.parametrize(
    ("name", "form"),
    [("donor_id", str), ("orig.ident", lambda s: f"S{s}"), ("10x_run", int), ("who", lambda s: f"patient {s}")],
)
def test_samples_make_no_edges(shifted, name, form):
    adata, sample = shifted
    assert true_and_false(plain(adata))[1] > 50
    adata.obs[name] = list(map(form, sample))
    net = plain(adata, memory="3MB")
    assert is_right(net)
    assert (net.params["sample"], net.params["covariates"]) == ([name], [])
    assert f"Allowed for the 12 levels of {name!r}" in repr(net)
    assert_same_edges(net, plain(adata, covariates=name))


def test_none_turns_it_off_and_the_check_then_fails(shifted):
    adata, sample = shifted
    expected, adata.obs["donor"] = plain(adata), sample
    net, (doubt,) = infer_and_doubts(adata, sample=None)
    assert "'donor'" in doubt
    assert_same_edges(net, expected)


def test_a_column_of_any_name_can_be_named(shifted):
    adata, adata.obs["flask"] = shifted
    assert is_right(plain(adata, sample="flask"))
    with pytest.raises(KeyError, match="Did you mean 'flask'"):
        plain(adata, sample="flasks")


def test_the_finest_column_replaces_those_that_it_includes_and_covariates_add_to_it(shifted):
    adata, sample = shifted
    adata.obs = adata.obs.assign(donor=sample // 2, condition=sample % 2, sample=sample, age=np.linspace(0, 1, 2000))
    assert plain(adata).params["sample"] == ["sample"]
    assert plain(adata, covariates="sample").params["sample"] == []
    assert is_right(plain(adata, covariates=["donor", "age"]))
    del adata.obs["sample"]
    assert is_right(net := plain(adata))
    assert sorted(net.params["sample"]) == ["condition", "donor"]


@pytest.mark.parametrize("n_levels", [2, 40, 600, 2000])
def test_a_column_that_only_looks_like_a_sample_changes_nothing(shifted, n_levels):
    adata, adata.obs["donor"] = shifted
    expected = plain(adata)
    adata.obs["batch"] = adata.obs["cell_type"]
    adata.obs["sample_score"] = np.asarray(adata.X[:, :10].sum(axis=1)).ravel() / 7
    adata.obs["library"] = (np.random.default_rng(0).permutation(2000) % n_levels).astype(str)
    assert_same_edges(plain(adata), expected)


def test_many_small_levels_within_real_samples_cost_nothing(shifted):
    adata, sample = shifted
    adata.obs = adata.obs.assign(donor=sample, library=sample * 30 + np.arange(2000) % 30)
    assert plain(adata).params["sample"] == ["donor"]


def test_a_trait_that_varies_within_samples_is_no_sample(shifted):
    adata, adata.obs["sample"] = shifted
    expected = plain(adata)
    adata.obs["treatment_response"] = np.where(adata.X[:, :4].toarray().sum(axis=1) > 12, "strong", "weak")
    assert_same_edges(plain(adata), expected)


def test_the_groups_may_be_the_samples(shifted):
    adata, sample = shifted
    adata.obs["sample"] = pd.Categorical(sample)
    net = plain(adata, "sample")
    assert is_right(net)
    assert net.params["decisions"] == []
    assert net.differential(0, 1)["tested"].all()
    assert is_right(plain(adata, "sample", groups={"first": range(6), "second": range(6, 12)}))


@pytest.mark.parametrize(("n_samples", "n_shifted"), [(2, 3), (400, 30)])
def test_few_shifted_genes_and_many_small_samples(n_samples, n_shifted):
    adata, adata.obs["donor"] = shifted_samples(n_samples, 4000, n_shifted=n_shifted)
    assert plain(adata).params["sample"] == ["donor"]


def test_a_group_with_a_cell_from_each_sample_stays():
    adata, sample = shifted_samples(40)
    adata.obs["donor"] = sample
    adata.obs["cell_type"] = adata.obs["cell_type"].mask(~adata.obs["donor"].duplicated(), "rare")
    assert is_right(net := plain(adata))
    assert "except in 'rare'" in repr(net)


def test_cells_of_no_sample_are_left_out_and_those_without_a_label_stay(shifted):
    adata, sample = shifted
    labels = np.select(
        [np.arange(2000) % 20 == 0, np.arange(2000) % 20 == 1], ["Negative", "doublet"], sample.astype(str)
    )
    adata.obs["hash.ID"] = pd.Series(labels, adata.obs_names).mask(sample == 0)
    n_marked = adata.obs["hash.ID"].isin(["Negative", "doublet"]).sum()
    assert is_right(net := plain(adata))
    assert sum(net.params["n_cells"]) == 2000 - n_marked
    adata.obs["hash.ID"] = np.where(sample < 3, "negative", "positive")
    assert sum(plain(adata).params["n_cells"]) == 2000


def test_every_call_allows_for_them(shifted, device):
    adata, adata.obs["donor"] = shifted
    net = plain(adata, device=device)
    assert is_right(net)
    assert fb.partners(adata, "G199", "cell_type", device=device).query("qvalue < 0.05").empty
    assert fb.partners(adata, "G0", "cell_type", device=device).query("qvalue < 0.01")["partner"].tolist() == ["G1"]
    sets = {"shifted": ["G199", "G198", "G197"], "real": ["G0", "G1"]}
    assert fb.membership(net, adata, sets, device=device).query("module == 'shifted'")["core"].all()
    kept = fb.preservation(net, adata, "cell_type", modules=sets, device=device).query("qvalue < 0.01")
    assert set(kept["module"]) == {"real"}
    assert true_and_false(fb.path(adata, "cell_type", n_edges=[10], device=device)[0]) == (10, 0)


def test_the_screen_of_many_genes_allows_for_them(shifted, monkeypatch):
    monkeypatch.setattr("fasjem_bio.core.settings.SCREEN_FROM", 100)
    monkeypatch.setattr("fasjem_bio.cells.dataset.VARIABLE_GENES", 60)
    adata, adata.obs["donor"] = shifted
    assert is_right(net := plain(adata, n_top_genes=None))
    assert net.params["n_solved_genes"] < 100


def test_on_disk_and_on_a_cluster(shifted, tmp_path):
    distributed, _ = pytest.importorskip("distributed"), pytest.importorskip("xarray")
    adata, sample = shifted
    adata.obs = adata.obs.assign(donor=pd.Categorical(sample), predicted_doublet=np.arange(2000) % 25 == 0)
    adata.write_zarr(tmp_path / "cells.zarr")
    expected = plain(adata)
    with distributed.Client(processes=False, protocol="inproc://", dashboard_address="127.0.0.1:0"):
        assert_same_edges(plain(ad.experimental.read_lazy(tmp_path / "cells.zarr")), expected)


def bulk(kind, n_rows):
    """A condition moves the genes 20 to 25, and a batch the last ten."""
    rng, row = np.random.default_rng(0), np.arange(n_rows)
    logs, treated, batch = linked_logs(n_rows, 300, rng, rho=0.9), row % 2, row // 2 % 3
    logs[:, 20:26] += 2 * treated[:, None]
    logs[:, -10:] += rng.normal(0, 1, (3, 10))[batch]
    obs = {"condition": np.array(["control", "disease"])[treated], "batch": batch, "sample": row, "patient": row // 4}
    return counted(logs + 6, rng, **obs) if kind == "counts" else cells_of(logs + 8, **obs)


@pytest.mark.parametrize(("kind", "n_rows"), [("counts", 120), ("logs", 120), ("counts", 900), ("logs", 900)])
def test_bulk_rows_lose_their_batches_and_keep_their_conditions(kind, n_rows):
    net = plain(bulk(kind, n_rows))
    genes = [{int(gene[1:]) for gene in pair} for pair in pairs(net.consensus())]
    assert net.params["sample"] == ["batch"]
    assert sum(pair <= set(range(20, 26)) for pair in genes) >= (1 if n_rows < 200 else 10)
    assert not any(min(pair) >= 290 for pair in genes)


def test_a_batch_that_is_the_condition_of_bulk_rows_stays():
    adata = bulk("logs", 300)
    adata.obs = adata.obs[["cell_type"]].assign(arm=adata.obs["condition"], plate=np.arange(300) % 4)
    net, (doubt,) = infer_and_doubts(adata, n_factors=0)
    assert net.params["sample"] == []
    assert "would also remove 'arm'" in doubt


def test_single_cells_lose_their_conditions():
    adata, sample = shifted_samples(2, 400)
    adata.obs["stim"] = sample
    adata.X.data = np.random.default_rng(0).binomial(adata.X.data.astype(int), 0.4).astype(np.float32)
    assert plain(adata, None).params["sample"] == ["stim"]
