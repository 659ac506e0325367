"""Donors are the replicates, in differential and in compare. All data are simulated."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks.conditions import called
from tests.support import assert_same_tables, pairs
from tests.support.studies import cells_of, counted, linked_logs, plain

CHANGED = {frozenset(("G0", "G1")), frozenset(("G2", "G3"))}


def arms(sizes, seed, *, change=0.0, n_cells=300, spread=0.25):
    """Each donor has its own strength of ten links. The second arm loses `change` of the first two."""
    rng, donor = np.random.default_rng(seed), np.repeat(np.arange(sum(sizes)), n_cells)
    strength, case = rng.normal(0.7, spread, (sum(sizes), 10))[donor], donor >= sizes[0]
    strength[case, :2] -= change
    values = linked_logs(len(donor), 50, rng, np.tanh(strength))
    return cells_of(values, donor=donor, arm=np.where(case, "case", "control"))


@pytest.mark.parametrize("sizes", [(3, 3), (3, 12), (10, 10)])
def test_differential_counts_donors(sizes):
    by_donors = by_cells = 0
    for seed in range(10):
        net, by_cell = (plain(arms(sizes, seed), "arm", sample=sample) for sample in ("auto", None))
        labelled = net.consensus()["pattern"].isin(["specific", "differential"]).any()
        by_donors += net.differential("case")["significant"].any() or labelled
        by_cells += by_cell.differential("case")["significant"].any()
    assert by_donors <= 2 < 8 <= by_cells


def test_differential_finds_a_real_difference_between_donors(device, tmp_path):
    adata = arms((10, 10), 0, change=0.7)
    net = fb.infer(adata, "arm", device=device)
    assert pairs(called(net.differential("case", "control"))) == CHANGED
    assert pairs(net.consensus().query("pattern in ('specific', 'differential')")) == CHANGED
    assert "compared by the levels of 'donor'" in repr(net)
    adata.write_h5ad(tmp_path / "stored.h5ad")
    assert_same_tables(restored := fb.get.networks(ad.read_h5ad(tmp_path / "stored.h5ad")), net)
    pd.testing.assert_frame_equal(restored.differential("case"), net.differential("case"))


def test_the_error_between_donors_is_that_of_their_mean():
    adata = arms((8, 8), 0, n_cells=2000)
    net = plain(adata, "arm")
    row = net.consensus().query("source == 'G0' and target == 'G1'").index[0]
    by_donor = [np.arctanh(np.corrcoef(adata.X[adata.obs["donor"] == each, :2].T)[0, 1]) for each in range(8)]
    found = net._estimate.tests.sample_stderr[row, net.groups.index("control")]
    assert found == pytest.approx(np.std(by_donor, ddof=1) / np.sqrt(8), rel=0.15)


def test_differential_counts_each_donor_once_and_is_not_fooled_by_a_shared_one():
    wrong = 0
    for seed in range(6):
        adata = arms((4, 4), seed)
        adata.obs["sample"] = adata.obs["donor"] * 6 + np.arange(adata.n_obs) % 6
        adata.obs.loc[adata.obs_names[:30], "arm"] = "case"
        wrong += plain(adata, "arm").differential("case")["significant"].any()
    assert wrong <= 1


def test_groups_of_the_same_donors_are_compared_by_their_cells():
    adata = arms((2, 2), 0, spread=0)
    adata.obs["cell_type"] = np.where(other := np.arange(adata.n_obs) % 2 == 0, "a", "b")
    adata.X[other, 1] = np.random.default_rng(0).permutation(adata.X[other, 1])
    for groupby, sides in (("cell_type", "ab"), (["cell_type", "arm"], ("a_case", "b_case"))):
        found, expected = (plain(adata, groupby, sample=each).differential(*sides) for each in ("auto", None))
        pd.testing.assert_frame_equal(found, expected)
        assert pairs(called(found)) == {frozenset(("G0", "G1"))}


def test_one_sample_on_each_side_cannot_be_tested():
    with pytest.warns(fb.FasjemWarning, match="each side is a single sample"):
        assert not plain(arms((1, 1), 0), "arm").differential("case")["tested"].any()


def test_sorted_populations_are_compared_by_their_cells():
    adata = arms((1, 1), 0, change=0.7, spread=0)
    adata.obs = adata.obs[[]].assign(sample=adata.obs["donor"], cell_type=adata.obs["donor"].map({0: "B", 1: "T"}))
    assert pairs(called(plain(adata).differential("B"))) == CHANGED


def test_a_trend_over_separate_samples_counts_them():
    wrong = 0
    for seed in range(8):
        adata = arms((6, 6), seed)
        adata.obs["time"] = adata.obs["donor"] + np.random.default_rng(seed).random(adata.n_obs)
        wrong += plain(adata, "time", n_windows=4).trends()["significant"].any()
    assert wrong <= 1


def libraries(seed, fold=1.0, n_donors=8):
    """Donors differ in the level of two programmes, and each gave four libraries. Cases have `fold` times the first."""
    rng, donor = np.random.default_rng(seed), np.repeat(np.arange(n_donors), 160)
    logs, case = rng.normal(1, 0.3, (len(donor), 100)), donor % 2 == 1
    logs[:, :12] += (rng.normal(0, 0.3, (n_donors, 2))[donor] + rng.normal(0, 0.5, (len(donor), 2))).repeat(6, axis=1)
    logs[case, :6] += np.log(fold)
    names = pd.Series([f"D{each}" for each in donor])
    sample = (names + "_lane" + (np.arange(len(donor)) % 4).astype(str)).to_numpy()
    return counted(logs, rng, donor=names.to_numpy(), sample=sample, arm=np.where(case, "treated", "control"))


def compare(adata, **options):
    return fb.compare(adata, None, **{"condition": "arm", "inplace": False, **options})


@pytest.mark.parametrize("name", ["donor", "Patient ID", "origin"])
def test_libraries_of_one_donor_count_once(name):
    adata = libraries(0, fold=6)
    expected = compare(adata, sample="donor")
    adata.obs = adata.obs.rename(columns={"donor": name})
    for change in (compare(adata, sample="sample"), compare(adata)):
        assert change.sample_activity()["sample"].nunique() == 8
        assert f"32 samples of 'sample' count as 8 replicates, since they share the levels of {name!r}" in repr(change)
        np.testing.assert_allclose(change.activity()["pvalue"], expected.activity()["pvalue"], rtol=0.2)
        assert len(called(change.activity())) == 1


def test_libraries_make_no_findings():
    """At the nominal 5%, over three of twenty null studies get a call once in sixty runs. Of 400 studies, 18 did."""
    studies = [libraries(seed) for seed in range(20)]
    wrong = sum(compare(each, sample="sample").activity()["significant"].any() for each in studies)
    for each in studies:
        del each.obs["donor"]
    assert wrong <= 3 < 7 <= sum(compare(each).activity()["significant"].any() for each in studies)


def test_libraries_of_paired_donors_count_once_in_each_condition():
    adata = fb.datasets.donors(60, [5, 5], n_groups=1, n_changed=0, paired=True)
    adata.obs["library"] = adata.obs.pop("sample").astype(str) + (np.arange(adata.n_obs) % 3).astype(str)
    for design in ({"sample": "library", "paired": "donor"}, {"sample": "library"}, {}):
        assert "in 10 samples, paired by 'donor'" in repr(compare(adata, condition="condition", **design))
    assert "paired" not in repr(compare(adata, condition="condition", sample="library", paired=None))


def test_visits_with_nearly_the_same_age_are_one_replicate():
    adata = libraries(0)
    adata.obs["age"] = adata.obs["donor"].str[1:].astype(int) * 5 + np.arange(adata.n_obs) % 4 / 10
    ages = compare(adata, condition="age", sample="sample").sample_activity(0)["condition"]
    assert sorted(ages) == pytest.approx(np.arange(8) * 5 + 0.15)


def test_one_donor_in_each_arm_is_refused():
    with pytest.raises(ValueError, match="only one level of 'donor' in 'control', 'treated'"):
        compare(libraries(0, n_donors=2), sample="sample")
    adata = libraries(0)
    adata.obs = adata.obs[["arm"]]
    with pytest.raises(ValueError, match="single cells are no replicates"):
        compare(adata)


def test_donors_are_not_merged_into_their_pools():
    adata = libraries(0)
    adata.obs["sample"] = adata.obs["arm"] + (adata.obs["donor"] < "D4").astype(str)
    for design in ({"sample": "donor"}, {}):
        assert compare(adata, **design).sample_activity()["sample"].nunique() == 8


@pytest.mark.parametrize("label", ["doublet", "unassigned", "Negative", "Multiplet", "unknown"])
@pytest.mark.filterwarnings("ignore:Left out")
def test_labels_that_are_no_donors(label):
    adata = libraries(0, fold=6)
    adata.obs = adata.obs[["arm"]].assign(who=adata.obs["donor"].mask(np.arange(adata.n_obs) % 9 == 0, label))
    change = compare(adata, sample="who")
    assert set(change.sample_activity()["sample"]) == {f"D{each}" for each in range(8)}
    assert len(called(change.activity())) == 1


def test_a_batch_that_leans_to_one_arm_is_no_effect_of_it():
    adata = libraries(0, fold=6, n_donors=24)
    number = adata.obs["donor"].str[1:].astype(int)
    adata.obs = adata.obs[["donor"]].assign(batch=adata.obs["arm"].map({"control": "1", "treated": "2"}))
    adata.obs["arm"] = np.where((number % 2 == 1) ^ (number < 4), "x", "y")
    assert called(compare(adata, technical=None).activity()).shape[0] == 1
    assert called((change := compare(adata)).activity()).empty
    assert "allows for the batches of 'batch'" in repr(change)
