"""Gene sets, regulators, and a user's own modules in every call. The data are simulated."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb

GENES = np.array([f"g{i}" for i in range(1500)])
PROGRAMME = ["g20", "g90", "g200", "g300", "g700", "g900"]


@pytest.fixture(scope="module")
def study():
    """Genes fall in abundance, and the first 500 make the model."""
    rng = np.random.default_rng(0)
    state = np.exp(np.outer(rng.normal(0, 0.8, 500), np.isin(GENES, PROGRAMME)))
    means = np.where(GENES == "g1499", 0, np.geomspace(20, 0.2, 1500))
    adata = ad.AnnData(rng.poisson(means * state).astype(np.float32), var=pd.DataFrame(index=GENES))
    adata.obs["type"] = "a"
    fb.infer(adata, "type", mask_var=np.arange(1500) < 500)
    return adata


def studied(rng, size):
    """Draw genes as databases have them: the more abundant, the likelier."""
    chance = 1 / (np.arange(1500) + 30.0)
    return rng.choice(GENES, size, replace=False, p=chance / chance.sum()).tolist()


@pytest.mark.parametrize("among", [slice(80), slice(130), slice(500, 600), slice(400, 650)], ids=str)
def test_abundance_is_no_function_but_a_programme_is(study, among):
    rng = np.random.default_rng(0)
    sets = {f"set {at}": studied(rng, 150) for at in range(30)} | {"true": PROGRAMME}
    random = {at: rng.choice(GENES[among], 40, replace=False) for at in range(20)}
    for call, column in ((fb.enrich, "set"), (fb.regulators, "regulator")):
        assert call(study, sets, random).query("qvalue < 0.05")["module"].nunique() <= 2
        best = call(study, sets, {"real": PROGRAMME}).iloc[0]
        assert (best[column], best["overlap"], best["qvalue"] < 1e-6) == ("true", 6, True)


def test_validation_expects_what_genes_of_like_abundance_have(study):
    rng = np.random.default_rng(0)
    known = pd.DataFrame([studied(rng, 2) for _ in range(20_000)], columns=["source", "target"])
    abundant = study[:, :500].copy()
    abundant.X[:, :100] += rng.poisson(15, (500, 50)).repeat(2, axis=1)[:, rng.permutation(100)]
    net = fb.infer(abundant, "type", n_edges=50, key_added="again")
    row = fb.validate(net, known).iloc[-1]
    assert row["early_precision_ratio"] > 2.5, "against all pairs alike, these edges look known"
    assert row["enrichment_low"] < 1 < row["enrichment_high"]
    assert row["pvalue"] > 0.05
    assert fb.validate(net, pd.concat([known, net.consensus().iloc[:, :2]])).iloc[-1]["pvalue"] < 1e-10


def test_regulators_say_what_is_known_of_themselves(study):
    known = pd.DataFrame(
        [
            (tf, gene.upper(), sign)
            for tf in ("G20", "g1000", "g1499", "NONE")
            for gene, sign in zip(PROGRAMME[1:], (1, 1, -1, 0, 1), strict=True)
        ],
        columns=["tf", "target", "mor"],
    )
    members = fb.membership(study, study)
    table = fb.regulators(study, known, members)
    assert list(table.columns[:7]) == ["module", "regulator", "overlap", "expected", "pvalue", "qvalue", "targets"]
    table = table.set_index("regulator").loc[["G20", "g1000", "g1499", "NONE"]]
    assert table["expressed"].tolist() == [True, True, False, False]
    assert table["member"].tolist() == [True, False, False, False]
    assert table.iloc[0][["overlap", "activated", "repressed"]].tolist() == [5, 3, 1]
    assert set(table["targets"].iloc[0].split(", ")) == set(PROGRAMME[1:])
    labels = [label.get_text() for label in fb.pl.regulators(table.reset_index(), show=False).get_yticklabels()]
    assert labels == ["G20 ●", "g1000 ○", "g1499"]


def test_a_result_that_was_stored_with_its_own_genes_alone(study):
    older = study.copy()
    older.uns["fasjem"]["format_version"] = 2
    for name in ("unchosen_ids", "levels", "expressed"):
        del older.uns["fasjem"][name]
    assert fb.enrich(older, {"true": PROGRAMME})["overlap"].tolist() == [4]
    with pytest.warns(fb.FasjemWarning, match="lacks the genes outside its model"):
        assert fb.enrich(older, {"true": PROGRAMME}, {"mine": PROGRAMME})["overlap"].tolist() == [4]


CALLS = {
    "enrich": lambda adata, modules: fb.enrich(adata, {"true": PROGRAMME}, modules),
    "regulators": lambda adata, modules: fb.regulators(adata, {"g20": PROGRAMME}, modules),
    "membership": lambda adata, modules: fb.membership(adata, adata, modules),
    "merge_modules": lambda adata, modules: fb.merge_modules(adata, adata, modules),
    "preservation": lambda adata, modules: fb.preservation(adata, adata, "type", modules=modules, n_top_genes=200),
    "to_decoupler": lambda adata, modules: fb.get.networks(adata).to_decoupler(modules),
    "score_modules": lambda adata, modules: adata.obs[fb.score_modules(adata, adata, modules)],
}


@pytest.mark.parametrize("call", CALLS)
def test_every_call_takes_every_form_of_modules(study, call, tmp_path):
    table = pd.DataFrame({"module": "NK/T", "gene": PROGRAMME})
    sets = {"NK/T": [*map(str.upper, PROGRAMME), "NOSUCH"], "absent": ["NOSUCH1", "NOSUCH2"]}
    (tmp_path / "sets.gmt").write_text("".join("\t".join([name, "", *genes]) + "\n" for name, genes in sets.items()))
    pd.DataFrame([(n, g) for n, genes in sets.items() for g in genes], columns=["module", "gene"]).to_csv(
        tmp_path / "sets.csv"
    )
    adata = study.copy()
    expected = CALLS[call](adata, table)
    assert len(expected)
    for modules in (sets, tmp_path / "sets.gmt", str(tmp_path / "sets.csv")):
        with pytest.warns(fb.FasjemWarning, match="no gene of 'absent'"):
            pd.testing.assert_frame_equal(CALLS[call](adata, modules), expected)
    with pytest.raises(ValueError, match="no gene of the modules"):
        CALLS[call](adata, {"absent": sets["absent"]})


def test_scores_leave_no_stale_columns_and_can_be_saved(study, tmp_path):
    adata = study.copy()
    adata.obs["module_9"] = 1
    assert fb.score_modules(adata, adata) == ["module_0"]
    fb.score_modules(adata, adata, prefix="kept_")
    adata.write_h5ad(tmp_path / "first.h5ad")
    adata = ad.read_h5ad(tmp_path / "first.h5ad")
    names = fb.score_modules(adata, adata, {"NK/T": PROGRAMME[:3], "NK_T": PROGRAMME[3:]})
    assert list(adata.obs.columns) == ["type", "module_9", "kept_0", *names]
    assert len(set(names)) == 2
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata.write_zarr(tmp_path / "cells.zarr")
    for again in (ad.read_h5ad(tmp_path / "cells.h5ad"), ad.read_zarr(tmp_path / "cells.zarr")):
        np.testing.assert_array_equal(again.obs[names], adata.obs[names])
