"""Cohorts, lists of traits, two factors and screens. All data are simulated, unless a test says otherwise."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import fasjem_bio as fb
from benchmarks import designs
from benchmarks.conditions import TABLES, called
from benchmarks.designs import compare, simulated_cohort, simulated_screen
from fasjem_bio.cli import main
from tests.support import pairs, real_file, snapshot

SETS = {"first": [f"G{at}" for at in range(12)], "second": [f"G{at}" for at in range(12, 24)]}


def of_module_with(gene, change):
    members, table = change.module_genes(), change.activity()
    return table[table["module"].isin(members.loc[members["gene"] == gene, "module"])]


def two_factors(paired=True, seed=0):
    """The module of G0 doubles in all who are treated, and that of G24 only in the mutants among them."""
    cohort = simulated_cohort(seed=seed)
    mutant = np.arange(80) >= 40
    cohort.obs["genotype"] = np.where(mutant, "mutant", "healthy")
    cohort.X[mutant & (cohort.obs["arm"] == "treated").to_numpy(), 24:36] += 1.5
    if paired:
        cohort.obs["donor"] = [f"D{row // 2}" for row in range(80)]
    return cohort


def with_gaps(cohort):
    cohort.obs.loc[cohort.obs_names[:9], "weight"] = np.nan
    return cohort


DESIGNS = {
    "levels": (simulated_cohort, {"condition": "arm"}),
    "traits": (lambda: with_gaps(simulated_cohort()), {"condition": ["arm", "weight", "noise"]}),
    "interaction": (two_factors, {"condition": "arm", "interaction": "genotype"}),
    "screen": (simulated_screen, {"condition": "target"}),
}


@pytest.fixture(scope="module", params=DESIGNS)
def compared(request):
    make, design = DESIGNS[request.param]
    return (adata := make()), design, compare(adata, **design)


@pytest.mark.parametrize("form", ["counts", "log CPM", "TPM", "logs", "log TPM"])
def test_a_cohort_gives_the_planted_fold_change_in_any_form(form):
    cohort = simulated_cohort(n_genes=400, counts=form != "logs")
    rng, logs = (
        np.random.default_rng(0),
        cohort.X if form == "logs" else np.log2(cohort.X / cohort.X[:, 60:].sum(1, keepdims=True)),
    )
    planted = logs[1::2, :12].mean() - logs[::2, :12].mean()
    if form != "logs":
        cohort.X[:, 100:250] = rng.poisson(cohort.X[:, 100:250] * rng.uniform(0, 0.005, 150))
        rates = cohort.X / (rng.uniform(0.5, 5, 400) if "TPM" in form else 1)
        rates = rates / rates.sum(axis=1, keepdims=True) * 1e6
        cohort.X = {"counts": cohort.X, "TPM": rates}.get(form, np.log2(rates + 1)).astype(np.float32)
    change = compare(cohort, condition="arm")
    row = of_module_with("G0", change).iloc[0]
    assert row["significant"]
    assert row["log2_fold_change"] == pytest.approx(planted, abs=0.08)
    assert change.params["activity_in_log2"] == (form not in ("logs", "log TPM"))
    assert len(change.sample_activity(0)) == 80


def test_a_cohort_has_the_modules_of_infer_and_shows_a_changed_correlation():
    change = compare(cohort := simulated_cohort(), condition="arm")
    assert change.module_genes()["gene"].tolist() == fb.infer(cohort).modules()["gene"].tolist()
    assert pairs(found := called(change.edges())) == {frozenset(("G148", "G149"))}
    plain = [np.corrcoef(cohort.X[arm::2, -2:].T)[0, 1] for arm in (0, 1)]
    assert found[["weight_reference", "weight"]].iloc[0].tolist() == pytest.approx(plain, abs=0.05)
    assert change.samples("G148", "G149")["source_value"].to_numpy() == pytest.approx(cohort.X[:, -2])


def test_a_module_that_dissolves_in_a_cohort():
    cohort = simulated_cohort()
    cohort.X[1::2, 24:36] = np.random.default_rng(0).permuted(cohort.X[1::2, 24:36], axis=0)
    change = compare(cohort, condition="arm")
    assert called(change.modules())["module"].tolist() == of_module_with("G24", change)["module"].tolist()


def test_fewer_counts_are_no_weaker_link_in_a_cohort():
    cohort = simulated_cohort(600, counts=True)
    cohort.X[1::2, 24:36] = np.random.default_rng(0).binomial(cohort.X[1::2, 24:36].astype(int), 0.04)
    plain = [
        np.corrcoef(np.log(cohort.X[arm::2, 24:36] / cohort.X[arm::2, 60:].sum(1)[:, None] + 1e-6).T).mean()
        for arm in (0, 1)
    ]
    assert plain[0] > plain[1] + 0.1
    change = compare(cohort, condition="arm", modules={"thinned": [f"G{at}" for at in range(24, 36)]})
    assert change.modules()["pvalue"].iloc[0] > 0.05
    assert change.activity()["significant"].all()


def test_a_few_samples_give_activities_and_say_why_no_links():
    change = compare(simulated_cohort(12), condition="arm", modules=SETS, pairs=[("G0", "G1")])
    assert called(change.activity())["module"].tolist() == ["first"]
    for table in (change.modules(), change.edges(), change.untested()):
        assert table["reason"].str.contains("need 10 samples on each side, and there are 6 of 'control'").all()


@pytest.mark.filterwarnings("ignore::fasjem_bio.CalibrationWarning")  # Of the network, which counts rows.
def test_a_donors_samples_count_once_and_numbered_replicates_do_not_merge():
    cohort = simulated_cohort(40)
    tripled = ad.concat([cohort] * 3, index_unique="-")
    tripled.X += np.random.default_rng(0).normal(0, 0.01, tripled.shape).astype(np.float32)
    tripled.obs["patient"], cohort.obs["rep"] = np.tile(cohort.obs_names, 3), np.arange(40) % 3
    once, thrice = (compare(each, condition=["arm", "weight"], modules=SETS).activity() for each in (cohort, tripled))
    np.testing.assert_allclose(np.log(thrice["pvalue"]), np.log(once["pvalue"]), rtol=0.05, atol=0.05)


def test_batches_and_covariates_of_a_cohort():
    cohort, rng = simulated_cohort(), np.random.default_rng(1)
    cohort.obs["age"] = (cohort.obs["arm"] == "treated") + rng.normal(0, 0.7, 80)
    cohort.obs["batch"] = np.where(rng.random(80) < np.where(cohort.obs["arm"] == "treated", 0.8, 0.2), "a", "b")
    cohort.X[:, 12:24] += (cohort.obs["age"] + 2 * (cohort.obs["batch"] == "a")).to_numpy(np.float32)[:, None]
    for options, expected in (({"covariates": "age"}, {"first"}), ({"technical": None}, {"first", "second"})):
        assert set(called(compare(cohort, condition="arm", modules=SETS, **options).activity())["module"]) == expected


def test_pseudobulks_of_few_cells_are_samples():
    cells = fb.datasets.donors(60, [10, 10], n_cells=3, paired=True)
    sums = designs.pseudobulks(cells, ["sample", "cell_type"])
    treated = (sums.obs["condition"] == "treated").to_numpy()
    sums.X = sparse.csr_matrix(sums.X.toarray() * np.where(treated[:, None] & (np.arange(60) < 12), 4, 1))
    change = compare(sums, condition="condition", modules=SETS)
    assert (change.params["rows_are_samples"], change.params["paired"]) == (True, "donor")
    assert called(change.activity())["module"].tolist() == ["first", "first"]


@pytest.mark.parametrize(
    ("form", "sign"),
    [
        ("counts", "counts for each gene"),
        ("logs", "counts for each gene"),
        ("reads", "lacks"),
        ("scaled", "lacks"),
        ("residuals", "lean far to the right"),
        ("imputed", "smooth"),
        ("cytometry", "as in cytometry"),
        ("barcodes", "barcodes"),
    ],
)
@pytest.mark.parametrize("sample", ["auto", "name"])
def test_single_cells_are_never_replicates(form, sign, sample):
    rng = np.random.default_rng(0)
    rates = np.exp(rng.normal(size=(500, 5)) @ rng.normal(0, 0.2, (5, 300)))
    counts = rng.poisson(rates * np.exp(rng.normal(-1.5, 1, 300)))
    values = {
        "counts": counts,
        "logs": np.log1p(counts / counts.sum(axis=1, keepdims=True) * 1e4),
        "reads": rng.poisson(counts * 200),
        "scaled": stats.zscore(np.log1p(counts)),
        "residuals": stats.zscore(counts) + rng.normal(0, 0.05, counts.shape),
        "imputed": rates,
        "cytometry": rng.lognormal(size=(500, 30)),
    }.get(form, rng.normal(size=counts.shape))
    names = [f"{'AAACCTGAGC' * (form == 'barcodes')}-{row}" for row in range(500)]
    cells = ad.AnnData(values.astype(np.float32), obs=pd.DataFrame({"arm": np.arange(500) % 2, "name": names}, names))
    with pytest.raises(ValueError, match=f"look like single cells, since .*{sign}.*no replicates"):
        compare(cells, condition="arm", sample=sample)


def test_each_trait_is_tested_on_its_own_samples_with_one_correction():
    cohort = with_gaps(simulated_cohort())
    change = compare(cohort, condition=["arm", "weight", "noise"], modules=SETS)
    table = change.activity().set_index(["trait", "module"])
    assert change.levels == ["arm: treated", "weight", "noise"]
    assert set(called(table).index) == {("arm", "first"), ("weight", "second")}
    np.testing.assert_allclose(table["qvalue"], stats.false_discovery_control(table["pvalue"]))
    assert change.sample_activity("first")["trait"].value_counts().to_dict() == {"arm": 80, "noise": 80, "weight": 71}
    for trait in ("arm", "weight"):
        alone = compare(cohort[cohort.obs[trait].notna()].copy(), condition=trait, modules=SETS).activity()
        np.testing.assert_allclose(table.loc[trait].loc[alone["module"], "pvalue"], alone["pvalue"], rtol=1e-4)


def test_traits_of_cells_each_get_their_own_replicates():
    cells = fb.datasets.donors(60, [8, 8], n_changed=3, paired=True)
    number = cells.obs["donor"].str[1:].astype(int)
    cells.obs = cells.obs.assign(sex=np.where(number % 2, "m", "f"), age=(30.0 + number).where(number > 0))
    change = compare(cells, condition=["condition", "sex", "age"], reference={"sex": "m"})
    assert change.levels == ["condition: treated", "sex: f", "age"]
    assert change.sample_activity(0, "type 1")["trait"].value_counts().to_dict() == {
        "condition": 16,
        "sex": 8,
        "age": 7,
    }
    assert set(called(change.edges())["trait"]) == {"condition"}
    assert pairs(called(change.edges())) == pairs(cells.uns["simulated"]["changes"])


@pytest.mark.parametrize("paired", [False, True])
def test_an_interaction_gives_both_effects_and_their_difference(paired):
    cohort = two_factors(paired)
    change = compare(cohort, condition="arm", interaction="genotype")
    assert called(change.activity())["module"].tolist() == of_module_with("G24", change)["module"].tolist()
    for gene, genes in (("G0", slice(12)), ("G24", slice(24, 36))):
        own = np.diff(cohort.X[:, genes].mean(axis=1).reshape(2, 20, 2).mean(axis=1)).ravel()
        row = of_module_with(gene, change).iloc[0]
        assert row[["effect_in_reference", "effect_in_level"]].tolist() == pytest.approx(own, abs=1e-4)
        assert row["log2_fold_change"] == pytest.approx(own[1] - own[0], abs=1e-4)
    swapped = compare(cohort, condition="genotype", interaction="arm").activity()
    np.testing.assert_allclose(swapped["log2_fold_change"], change.activity()["log2_fold_change"], atol=1e-4)
    assert swapped["effect_in_reference"].notna().all()


def test_an_interaction_in_the_links_of_cells():
    parts = {
        name: fb.datasets.donors(60, [10, 10], n_changed=count, paired=True, seed=count)
        for name, count in (("no", 0), ("yes", 3))
    }
    cells = ad.concat(parts, label="response", index_unique="-")
    cells.obs = cells.obs.assign(donor=cells.obs["donor"].astype(str) + cells.obs["response"].astype(str)).drop(
        columns="sample"
    )
    found = called(compare(cells, condition="condition", interaction="response").edges())
    changed = pairs(parts["yes"].uns["simulated"]["changes"])
    planted = found[[frozenset(pair) in changed for pair in zip(found["source"], found["target"], strict=True)]]
    assert len(planted) == 2 * len(changed)
    assert len(found) <= len(planted) + 1  # The error rate allows a false call now and then, as in 2 of 24 seeds.
    assert (planted["effect_in_level"] > 2 * planted["effect_in_reference"].abs()).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interaction": "arm"}, "needs a second column"),
        ({"interaction": "copy"}, "0 of 'treated' in 'control'"),
        ({"interaction": "weight"}, "pandas.qcut"),
        ({"interaction": "one"}, "only the level"),
        ({"interaction": "rare"}, "needs at least two samples in each condition"),
        ({"condition": "both", "paired": "donor"}, "the other as interaction"),
        ({"condition": "genotype", "paired": "donor"}, "pass paired=None"),
        ({"condition": ["arm", "genotype"], "reference": "none"}, "no level of any trait"),
        ({"reference": {"am": "control"}}, "Did you mean 'arm'"),
        ({"condition": "text"}, "pandas.to_numeric"),
    ],
)
def test_designs_that_cannot_answer_are_refused(options, message):
    obs = (cohort := two_factors()).obs
    cohort.obs = obs.assign(
        copy=obs["arm"],
        one="a",
        rare=obs["donor"] == "D0",
        both=obs["arm"] + obs["genotype"],
        text=obs["weight"].astype(str),
    )
    before = snapshot(cohort)
    with pytest.raises(ValueError, match=message):
        fb.compare(cohort, **{"condition": "arm"} | options)
    assert snapshot(cohort) == before


def test_a_screen_finds_its_guides_its_control_and_its_hits():
    screen = simulated_screen(120)
    screen = screen[~screen.obs["guide"].isin(["g9", "g10", "g11"])].copy()
    with pytest.warns(fb.FasjemWarning, match="1 of 'T2'"):
        change = compare(screen, condition="target")
    assert (change.params["sample"], change.params["reference"]) == ("guide", "NT")
    hits = called(of_module_with("G0", change))
    assert set(called(change.activity())["level"]) == set(hits["level"]) == {"T0", "T1"}
    assert hits["log2_fold_change"].tolist() == pytest.approx([-1, -1], abs=0.25)
    assert change.module_genes()["gene"].tolist() == fb.infer(screen).modules()["gene"].tolist()
    assert len(repr(change).splitlines()) < 12
    axes = fb.pl.activity(change, show=False)
    assert {"T0", "T1"} < {each.get_text() for each in axes.get_xticklabels()}
    assert "40 of 120 levels" in axes.get_title()
    screen.obs["target"] = screen.obs["target"].cat.rename_categories({"NT": "olfactory"})
    with pytest.raises(ValueError, match="Name it with reference="):
        compare(screen, condition="target")


def test_a_screen_allows_for_batches_that_its_guides_share_unevenly():
    screen, rng = simulated_screen(12, n_cells=120), np.random.default_rng(0)
    # The guides of T5 lie mostly in one batch, and those of T6 in so many that each has two cells.
    batch = np.where(rng.random(screen.n_obs) < np.where(screen.obs["target"] == "T5", 0.9, 0.1), 0, 1)
    batch = np.where(screen.obs["target"] == "T6", 2 + np.arange(screen.n_obs) % 60, batch)
    counts = screen.X.toarray()
    counts[:, 12:24] = rng.binomial(counts[:, 12:24].astype(int), np.where(batch == 0, 0.4, 1)[:, None])
    screen.X, screen.obs["batch"] = counts, pd.Categorical(batch)
    change = compare(screen, condition="target", modules=SETS)
    assert set(called(change.activity())["level"]) == {"T0", "T1"}
    assert abs(change.modules().query("level == 'T6'")["effect"].mean()) < 0.05  # Half of the covariance is 0.09.


@pytest.mark.parametrize("name", DESIGNS)
def test_random_labellings_seldom_give_a_call(name):
    (make, design), n_calls = DESIGNS[name], 0
    adata = make()
    for seed in range(10):
        if name == "interaction":
            designs.relabelled(adata, "genotype", "donor", seed)
        elif name == "screen":
            adata = designs.relabelled(adata[~adata.obs["target"].isin(["T0", "T1"])].copy(), "target", "guide", seed)
        else:
            adata.obs = adata.obs.sample(frac=1, random_state=seed).set_axis(adata.obs_names)
        change = compare(adata, **design)
        n_calls += sum(getattr(change, table)()["significant"].any() for table in ("activity", "modules", "edges"))
    assert n_calls <= stats.binom.ppf(0.95, 30, 0.05)


def test_activities_agree_with_limma(compared):
    limma, patsy = pytest.importorskip("inmoose.limma"), pytest.importorskip("patsy")

    def fit(values, terms):
        found = limma.lmFit(values, patsy.DesignMatrix(terms))
        effect, dof = found.coefficients.to_numpy(), np.asarray(found.df_residual)
        prior = limma.squeezeVar(np.asarray(found.sigma) ** 2, dof)
        t = effect / found.stdev_unscaled.to_numpy() / np.sqrt(np.asarray(prior["var_post"]))[:, None]
        return effect, 2 * stats.t.sf(np.abs(t), np.minimum(dof + prior["df_prior"], dof.sum())[:, None])

    table = designs.beside_limma(compared[2], fit)
    np.testing.assert_allclose(table["log2_fold_change"], table["limma_effect"], atol=0.01)
    assert (table["significant"] == (stats.false_discovery_control(table["limma_pvalue"]) <= 0.05)).all()
    assert stats.spearmanr(table["pvalue"], table["limma_pvalue"])[0] > 0.9


def test_each_design_goes_from_the_shell_to_a_report(compared, tmp_path):
    adata, design, change = compared
    adata.write_h5ad(path := str(tmp_path / "data.h5ad"))
    flags = [word for name, value in design.items() for word in (f"--{name}", *np.atleast_1d(value))]
    flags += ["--reference", "arm=control"] * ("arm" in flags)
    assert not main(["compare", path, *flags, "--out", str(tmp_path / "change"), "--quiet"])
    stored = fb.get.comparison(ad.read_h5ad(tmp_path / "change/comparison.h5ad"))
    for table in (*TABLES, "samples", "sample_activity", "untested"):
        pd.testing.assert_frame_equal(getattr(stored, table)(), getattr(change, table)(), check_dtype=False)
    fb.write_report(fb.infer(adata, inplace=False), tmp_path / "report.html", comparison=stored)
    page = (tmp_path / "report.html").read_text()
    assert all(f"The effect of {name} was tested" in page for name in np.atleast_1d(design["condition"]))
    assert ("only if its size differs with genotype" in page) == ("interaction" in design)
    finding = "where genotype is mutant" if "interaction" in design else "is (higher|lower) (in|where arm is) .* than "
    assert re.search(f"<li><button.*?</button>\\s*[^<]*{finding}", page)


def test_plots_of_samples_follow_the_design(compared):
    _, design, change = compared
    axes = fb.pl.activity(change, 0, level=change.levels[-1], show=False)
    assert "clearest" not in axes.get_xlabel()
    drawn = [len(each.get_offsets()) for each in axes.collections]
    assert drawn == ([40, 40] if "interaction" in design else [16] if design["condition"] == "target" else [80])
    assert fb.pl.pair(change, *change.edges().iloc[0, :2], show=False).collections
    n_columns = fb.pl.activity(change, show=False).images[0].get_array().shape[1]
    assert n_columns == len(change.levels) * (3 if "interaction" in design else 1)


@pytest.mark.parametrize("form", ["csc", "backed", "dask", "gpu"])
def test_a_cohort_in_every_form(form, tmp_path, request):
    cohort, options = simulated_cohort(counts=True), {"condition": ["arm", "weight"]}
    expected = compare(cohort, **options)
    if form == "backed":
        cohort.write_h5ad(tmp_path / "cohort.h5ad")
        cohort = ad.read_h5ad(tmp_path / "cohort.h5ad", backed="r")
    elif form == "gpu":
        request.getfixturevalue("stand_in_gpu")
        options["device"] = "gpu"
    else:
        cohort.X = (
            sparse.csc_matrix(cohort.X) if form == "csc" else pytest.importorskip("dask.array").from_array(cohort.X, 30)
        )
    found = compare(cohort, **options)
    for table in ("activity", "edges"):
        np.testing.assert_allclose(getattr(found, table)()["pvalue"], getattr(expected, table)()["pvalue"], rtol=1e-3)


def test_the_real_screen_and_the_real_vaccine():
    screen, vaccine = (
        ad.read_h5ad(real_file(f"expression/{name}.h5ad")) for name in ("papalexi_screen", "querec_vaccine")
    )
    hits = called(of_module_with("STAT1", compare(screen, condition="target")))
    assert set(hits.query("log2_fold_change < -0.4")["level"]) == {"IFNGR1", "IFNGR2", "JAK2", "STAT1"}
    assert "day 7" in set(called(of_module_with("IFIT1", compare(vaccine, condition="day")))["level"])
