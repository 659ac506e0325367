"""Every gene against the modules' scores. All data here are simulated, unless a test names a real file."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import fasjem_bio as fb
from tests.support import real_file, snapshot, tolerates

#: Each programme has five seeds, then ten weaker genes. Gene 45 follows the first two, and the rest follow none.
SEEDS = {name: [f"g{15 * k + at}" for at in range(5)] for k, name in enumerate("abc")}
TRUE = {(name, f"g{15 * k + at}") for k, name in enumerate("abc") for at in range(15)} | {("a", "g45"), ("b", "g45")}


def log_rates(rng, n_cells, n_genes, resemblance):
    states = rng.multivariate_normal(np.zeros(3), resemblance + (1 - resemblance) * np.eye(3), n_cells)
    loadings = np.zeros((3, n_genes))
    loadings[:, :45] = np.kron(np.eye(3), [0.6] * 5 + [0.3] * 10)
    loadings[:2, 45] = 0.4
    return states @ loadings + 0.3 * rng.standard_normal((n_cells, n_genes))


def wrap(values, **columns):
    obs = pd.DataFrame({"type": np.where(np.arange(len(values)) % 3, "x", "y"), **columns}).rename(index=str)
    return ad.AnnData(
        values.astype(np.float32), obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(values.shape[1])])
    )


def simulated(n_cells=1500, n_genes=400, resemblance=0.0, seed=0):
    """The unrelated genes run from rare to abundant. Each donor and each type shifts all genes, seeds included."""
    rng = np.random.default_rng(seed)
    donor, means = rng.integers(4, size=n_cells), np.r_[[2] * 46, np.geomspace(0.005, 10, n_genes - 46)]
    shifts = (
        rng.normal(0, 0.7, (4, n_genes))[donor] + rng.normal(0, 0.5, (2, n_genes))[(np.arange(n_cells) % 3 > 0) * 1]
    )
    depth = rng.lognormal(0, 0.5, (n_cells, 1))
    adata = wrap(
        rng.poisson(depth * means * np.exp(shifts + log_rates(rng, n_cells, n_genes, resemblance))), donor=donor
    )
    adata.X = sparse.csr_matrix(adata.X)
    return adata


def infer(adata, **options):
    return fb.infer(adata, "type", **{"covariates": "donor", "n_top_genes": 100, "inplace": False, **options})


def rows(table):
    return set(zip(table["module"], table["gene"], strict=True))


@pytest.fixture(scope="module")
def study():
    adata = simulated()
    return adata, (net := infer(adata)), fb.membership(net, adata, SEEDS)


def test_planted_members_are_found_also_outside_the_model(study):
    _, net, members = study
    assert list(members.columns) == ["module", "gene", "core", "correlation", "pvalue", "qvalue", "name"]
    assert rows(members) >= TRUE
    assert len(rows(members) - TRUE) <= 3
    assert not set(members["gene"]) <= set(net.genes)
    assert rows(members[members["core"]]) == {(name, gene) for name, genes in SEEDS.items() for gene in genes}


def test_the_error_rate_holds():
    found = [rows(fb.membership(infer(adata), adata, SEEDS)) for adata in (simulated(600, seed=s) for s in range(12))]
    assert np.mean([len(each - TRUE) / (len(each) - 15) for each in found]) <= 0.06
    assert np.mean([len(each & TRUE) for each in found]) >= 0.9 * len(TRUE)


def test_a_gene_does_not_join_a_module_that_resembles_its_own():
    adata = simulated(20_000, 150, resemblance=0.5)
    found = rows(fb.membership(infer(adata, n_factors=0), adata, SEEDS))
    assert found >= TRUE
    assert not {(module, gene) for module, gene in found - TRUE if int(gene[1:]) < 46}


def test_correlations_are_partial_ones_with_the_gene_left_out():
    rng = np.random.default_rng(0)
    values = 1000 + log_rates(rng, 300, 60, 0.3) + np.outer(age := rng.normal(size=300), rng.normal(size=60))
    adata = wrap(values, age=age, everyone="all")
    net = fb.infer(adata, "everyone", covariates="age", transform="none", n_factors=0)
    sets = {**SEEDS, "b": [*SEEDS["b"], "g0"]}
    table = fb.membership(net, adata, sets)

    def residual(y, *given):
        design = np.column_stack([np.ones(300), age, *given])
        return y - design @ np.linalg.lstsq(design, y)[0]

    genes = pd.DataFrame(residual(adata.X.astype(float)), columns=adata.var_names).apply(lambda x: x / x.std())
    assert len(table) > 40
    for row in table.itertuples():
        scores = {
            name: genes[[each for each in members if each != row.gene]].sum(axis=1) for name, members in sets.items()
        }
        own = scores.pop(row.module)
        expected = np.corrcoef(residual(genes[row.gene], *scores.values()), residual(own, *scores.values()))[0, 1]
        assert row.correlation == pytest.approx(expected, abs=1e-3)


def test_hidden_factors_of_the_fit_make_no_members():
    rng = np.random.default_rng(0)
    adata = wrap(log_rates(rng, 600, 300, 0) + rng.normal(size=(600, 4)) @ rng.normal(0, 0.7, (4, 300)))
    net = fb.infer(adata, "type", n_factors=4)
    found = rows(fb.membership(net, adata, SEEDS))
    assert len(found - TRUE) <= 4
    assert len(found & TRUE) >= 44
    net.params["n_factors"] = [0, 0]
    assert len(rows(fb.membership(net, adata, SEEDS)) - TRUE) > 100


def as_dask(adata, _):
    dask = pytest.importorskip("dask.array")
    adata.X = dask.from_array(adata.X, chunks=(400, -1), asarray=False)
    return adata


def on_disk(adata, folder):
    adata.write_h5ad(folder / "cells.h5ad")
    return ad.read_h5ad(folder / "cells.h5ad", backed="r")


FORMS = {
    "dense": lambda adata, _: ad.AnnData(adata.X.toarray(), adata.obs, adata.var),
    "csc": lambda adata, _: ad.AnnData(adata.X.tocsc(), adata.obs, adata.var),
    "reversed": lambda adata, _: adata[::-1, ::-1].copy(),
    "logged": lambda adata, _: sc.pp.log1p(sc.pp.normalize_total(adata, copy=True), copy=True),
    "backed": on_disk,
    "dask": as_dask,
}


@pytest.mark.parametrize("form", FORMS)
def test_storage_forms_agree(study, form, tmp_path):
    adata, net, expected = study
    found = fb.membership(net, FORMS[form](adata.copy(), tmp_path), SEEDS, memory="2MB")
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)


@pytest.mark.parametrize("transform", ["auto", "log", "rank"])
def test_transforms_on_each_device(study, transform, device):
    adata, before = study[0], snapshot(study[0])
    net = infer(adata, transform=transform, device="cpu")
    found = fb.membership(net, adata, SEEDS, device=device)
    assert len(rows(found) & TRUE) >= 44
    dense = FORMS["dense"](adata, None)
    pd.testing.assert_frame_equal(found, fb.membership(net, dense, SEEDS, device="cpu"), atol=1e-4)
    assert snapshot(adata) == before


def test_other_cells_symbols_and_excluded_genes(study):
    adata = study[0].copy()
    adata.var["symbol"] = adata.var_names.str.upper().where(~adata.var_names.isin(["g5", "g6"]), "TWICE")
    net = infer(
        adata,
        gene_symbols="symbol",
        exclude=["G7"],
        include=["g5"],
        groups={"both": ["x", "y"]},
        covariates=["donor", "type"],
    )
    found = set(fb.membership(net, adata[adata.obs["type"] == "x"], SEEDS).query("module == 'a'")["gene"])
    assert "G8" in found
    assert "G7" not in found
    assert len([gene for gene in found if gene.startswith("TWICE")]) == 2


def test_split_programmes_are_merged(study):
    adata, net, _ = study
    merged = fb.merge_modules(net, adata, {**SEEDS, "a again": ["g5", "g6", "g7", "g8"], "none": ["g390", "g391"]})
    assert merged.groupby("module", sort=False).size().to_dict() == {"a": 9, "b": 5, "c": 5, "none": 2}
    assert rows(fb.membership(net, adata, merged)) >= TRUE


def test_no_modules_and_wrong_options(study, empty_net, gaussian):
    adata, net, members = study
    assert list(fb.membership(empty_net, gaussian).columns) == list(members.columns)
    assert fb.merge_modules(empty_net, gaussian).empty
    with pytest.raises(TypeError, match="unexpected keyword argument 'covariates'"):
        fb.membership(net, adata, covariates="donor")
    with pytest.raises(MemoryError, match="400 genes against 300 scores"):
        fb.membership(net, adata, {at: ["g0", f"g{at}"] for at in range(300)}, memory="2MB")


@tolerates("Left out groups")
def test_real_interferon_genes_join_and_find_their_regulators():
    adata = ad.read_h5ad(real_file("expression/pbmc3k.h5ad"))
    members = fb.membership(fb.infer(adata, "cell_type"), adata)
    module = members.loc[members["core"] & (members["gene"] == "ISG15"), "module"].item()
    assert {"IFIT1", "RSAD2"} <= set(members.loc[members["module"] == module, "gene"])
    table = fb.regulators(adata, real_file("interactions/collectri_human.tsv.gz"), members)
    assert {"STAT1", "STAT2", "IRF9"} & set(
        table[table["module"] == module].head(5).query("qvalue < 0.01")["regulator"]
    )
