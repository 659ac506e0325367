"""Modules, what they are, where they hold, and hubs."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fasjem_bio as fb
from fasjem_bio.core.programmes import overlap
from tests.support import real_file

PLANTED = {f"planted {k}": [f"G{6 * k + at}" for at in range(6)] for k in range(10)}


@pytest.fixture(scope="module")
def study():
    return fb.datasets.donors(120, [4, 4], n_cells=200, n_changed=5)


@pytest.fixture(scope="module")
def net(study):
    return fb.infer(study, "cell_type", covariates="sample", inplace=False)


def sets_of(modules):
    return {frozenset(genes) for _, genes in modules.groupby("module")["gene"]}


def test_planted_modules_are_found_and_pairs_are_none(net):
    found = sets_of(net.modules())
    assert sum(any(len(each ^ set(genes)) <= 1 for each in found) for genes in PLANTED.values()) == 10
    assert not [each for each in found if each <= {"G118", "G119"}]


def test_modules_do_not_depend_on_the_order_of_genes(study, net):
    turned = fb.infer(study[:, ::-1].copy(), "cell_type", covariates="sample").modules()
    pd.testing.assert_frame_equal(turned, net.modules(), atol=1e-4)


def test_name_and_coherence(gaussian):
    net = fb.infer(gaussian, "cell_type")
    table = net.modules().query("module == 0")
    assert set(table["name"]) == {"/".join(table["gene"][:3])}
    edges = net.consensus().query("weight > 0 and source in @table.gene and target in @table.gene")
    correlation = gaussian[gaussian.obs["cell_type"] == "B"].to_df().corr()
    expected = np.mean([correlation.loc[row.source, row.target] for row in edges.itertuples()])
    assert table["coherence_B"].iloc[0] == pytest.approx(expected, abs=1e-4)


def test_shared_reads_stay_in_tables_and_out_of_summaries():
    rng = np.random.default_rng(0)
    counts = rng.poisson(1, (2000, 80))
    counts[:, :3] += rng.poisson(1, (2000, 1))
    adata = ad.AnnData(counts.astype(np.float32), obs=pd.DataFrame({"type": ["a"] * 2000}, np.arange(2000).astype(str)))
    net = fb.infer(adata, "type")
    assert (net.consensus()["shared_reads"].sum(), "shared reads: 3," in repr(net)) == (3, True)
    for summary in (net.hubs, net.modules):
        assert ("0" in set(summary()["gene"]), summary().attrs["n_shared_reads"]) == (False, 3)
        assert "0" in set(summary(shared_reads=True)["gene"])


def test_enrichment_among_genes_of_like_abundance_is_fishers_test(net, tmp_path, monkeypatch):
    monkeypatch.setattr(overlap, "ALIKE_GENES", 120)
    lines = [f"{name}\t\t" + "\t".join([*map(str.lower, genes), "ABSENT"]) for name, genes in PLANTED.items()]
    (tmp_path / "sets.gmt").write_text("\n".join([*lines, "elsewhere\tna\tJUN\tFOS"]))
    table = fb.enrich(net, tmp_path / "sets.gmt")
    pd.testing.assert_frame_equal(table, fb.enrich(net, PLANTED))
    assert list(table.columns[:7]) == ["module", "set", "overlap", "expected", "pvalue", "qvalue", "genes"]
    for row in table.head(12).itertuples():
        module, members = set(net.modules().query("module == @row.module")["gene"]), set(PLANTED[row.set])
        counts = [[len(module & members), len(module - members)], [len(members - module), 120 - len(module | members)]]
        assert row.pvalue == pytest.approx(stats.fisher_exact(counts, alternative="greater").pvalue)
        assert set(row.genes.split(", ")) - {""} == module & members
    np.testing.assert_allclose(table["qvalue"], stats.false_discovery_control(table["pvalue"]))


def test_enrichment_without_modules_or_shared_genes(net, empty_net):
    assert fb.enrich(empty_net, PLANTED).empty
    with pytest.raises(ValueError, match="No gene of the sets is in the model"):
        fb.enrich(net, {"AP-1": ["JUN", "FOS"]})


def test_interferon_is_recognised_in_real_cells():
    net = fb.infer(ad.read_h5ad(real_file("expression/kang_donors.h5ad")), "cell_type", covariates="sample")
    best = fb.enrich(net, real_file("formats/msigdb_h.all.v7.0.symbols.gmt")).iloc[0]
    assert ("INTERFERON" in best["set"], best["qvalue"] < 1e-15) == (True, True)


def test_preservation_tells_a_module_that_holds_from_one_that_is_lost(net, device):
    other = fb.datasets.donors(120, [3, 3], n_changed=0, seed=1)
    x, lost, rng = other.X.toarray(), (other.obs["cell_type"] == "type 2").to_numpy(), np.random.default_rng(0)
    x[lost, :6] = rng.poisson(x[lost].mean(axis=1, keepdims=True), (lost.sum(), 6))
    other.X, other.var_names = x, other.var_names.str.lower()
    modules = pd.DataFrame(
        [(gene, name) for name, genes in PLANTED.items() for gene in genes], columns=["gene", "module"]
    )
    table = fb.preservation(net, other[:, 2:], "cell_type", modules=modules, covariates="sample", device=device)
    assert table.loc[table["qvalue"] > 0.05, ["module", "group", "n_genes"]].to_numpy().tolist() == [
        ["planted 0", "type 2", 4]
    ]


def test_random_sets_are_not_preserved_and_abundance_is_allowed_for():
    """A state of the cells reaches the genes of middling abundance alone, so any set of those is coherent."""
    rng, genes = np.random.default_rng(0), np.arange(800)
    rates = np.geomspace(0.2, 20, 800) * np.exp(0.7 * np.outer(rng.normal(size=1000), abs(genes - 400) < 70))
    adata = ad.AnnData(rng.poisson(rates).astype(np.float32))
    adata.obs["type"] = "a"
    modules = pd.DataFrame({"gene": rng.permutation(genes[375:425]).astype(str), "module": np.arange(50) // 5})
    table = fb.preservation(fb.infer(adata, "type"), adata, "type", modules=modules, n_factors=0)
    assert table["coherence"].min() > 0.1
    assert (table["qvalue"] > 0.05).all()


def test_hubs_can_allow_for_abundance():
    """Each of 200 genes has four partners, but gene 0 has nine and is expressed little."""
    rng, precision = np.random.default_rng(0), np.eye(200)
    for step in (1, 2):
        precision[np.arange(200 - step), np.arange(step, 200)] = -0.2
    precision[0, 3:10] = -0.1
    rates = rng.multivariate_normal(np.zeros(200), np.linalg.inv(precision + np.triu(precision, 1).T), 3000)
    means = np.r_[0.7, [5] * 9, np.geomspace(0.1, 30, 190)]
    adata = ad.AnnData(rng.poisson(means * np.exp(0.4 * rates)).astype(np.float32))
    adata.obs["type"] = "a"
    net = fb.infer(adata, "type")
    assert net.hubs(by="excess")["gene"].iloc[0] == "0"
    levels = [np.median(means[net.hubs(n=30, by=by)["gene"].astype(int)]) for by in ("excess", "degree")]
    assert levels[0] < levels[1]


def test_included_genes_and_the_neighbours_of_one_that_was_not_chosen(counts):
    net = fb.infer(counts, "cell_type", n_top_genes=50)
    missing = [gene for gene in counts.var_names if gene not in net.genes][:2]
    with pytest.raises(KeyError, match=rf"was not chosen.*include=\['{missing[0]}'\]"):
        fb.get.networks(counts).neighbors(missing[0])
    wider = fb.infer(counts, "cell_type", n_top_genes=50, include=[*missing, net.genes[0]], exclude=missing[:1])
    assert set(wider.genes) == {*net.genes, *missing}
    with pytest.raises(ValueError, match="no gene to include"):
        fb.infer(counts, "cell_type", include="G1000")
