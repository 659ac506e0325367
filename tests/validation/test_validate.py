from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import average_precision_score

import fasjem_bio as fb
from benchmarks.common import by_group
from fasjem_bio.core.pairs import n_pairs, pairs_at
from fasjem_bio.genes.universe import Universe
from fasjem_bio.validation.rewiring import rewired_overlaps
from fasjem_bio.validation.statistics import Chance, against_like_pairs, against_rewired
from tests.support import formats, pairs


@pytest.fixture
def known(gaussian):
    """Give half of the true pairs among 45 of the genes, some false pairs, and a gene that the data lacks."""
    genes = gaussian.var_names[:45]
    true = fb.datasets.true_edges(gaussian).drop_duplicates(["source", "target"])[::2]
    chain = pd.DataFrame({"source": genes, "target": [*genes[1:], "ELSEWHERE"]})
    return pd.concat([true[true["source"].isin(genes) & true["target"].isin(genes)][["source", "target"]], chain])


def test_counts_match_set_arithmetic(gaussian, net, known):
    table = fb.validate(net, known, adata=gaussian).set_index("group")
    universe = [frozenset(pair) for pair in combinations(gaussian.var_names[:45], 2)]
    positives = pairs(known) & set(universe)
    for group, edges in {**{name: net.edges(name) for name in "ABC"}, "consensus": net.consensus()}.items():
        found, row = pairs(edges) & set(universe), table.loc[group]
        hits = len(found & positives)
        assert row[["n_edges", "n_testable", "n_known", "coverage"]].tolist() == [len(edges), len(found), hits, 0.75]
        density = len(positives) / len(universe)
        assert row["enrichment"] == pytest.approx(hits / len(found) / density)
        misses = len(found) - hits
        interval = stats.beta.ppf([0.025, 0.975], [hits, hits + 1], [misses + 1, misses]) / density
        assert row[["enrichment_low", "enrichment_high"]].tolist() == pytest.approx(interval)
        margins = [[hits, len(found) - hits], [len(positives) - hits, len(universe) - len(found | positives)]]
        assert row["pvalue"] == pytest.approx(stats.fisher_exact(margins, alternative="greater").pvalue)
        score = {frozenset((e.source, e.target)): e.score + 100 * e.direct for e in edges.itertuples()}
        area = average_precision_score(
            [pair in positives for pair in universe], [score.get(pair, 0) for pair in universe]
        )
        assert row["auprc_ratio"] == pytest.approx(area / density)
        early = sorted(found, key=score.get, reverse=True)[: len(positives)]
        assert row["early_precision_ratio"] == pytest.approx(np.mean([pair in positives for pair in early]) / density)

    strength = np.abs(np.corrcoef(by_group(gaussian)[1].T))
    ranked = sorted(combinations(range(60), 2), key=lambda pair: -strength[pair])[: len(net.edges("B"))]
    assert table.loc["B", "correlation_n_known"] == len({frozenset((f"G{i}", f"G{j}")) for i, j in ranked} & positives)


def against_uniform(network, universe):
    return against_like_pairs(network, universe, Chance.of(universe, np.zeros(universe.size)))


def hub_heavy(rng, count, size=150):
    first, second = pairs_at(np.arange(n_pairs(size)), size)
    weight = 1 / ((first + 3) * (second + 3.0)) ** 0.7
    return rng.choice(len(weight), count, replace=False, p=weight / weight.sum())


def test_random_networks_give_uniform_pvalues():
    rng = np.random.default_rng(0)
    universe = Universe(pd.Series(), 150, np.sort(hub_heavy(rng, 3000)))
    networks = [rng.choice(n_pairs(150), 800, replace=False) for _ in range(150)]
    assert stats.kstest([against_uniform(each, universe)["pvalue"] for each in networks], "uniform").pvalue > 0.01
    rewired = [against_rewired(each, universe, 100, seed)["degree_pvalue"] for seed, each in enumerate(networks)]
    assert stats.kstest(rewired, "uniform").pvalue > 0.01


def test_shared_hubs_fool_only_the_uniform_null():
    rng = np.random.default_rng(0)
    universe, network = Universe(pd.Series(), 150, np.sort(hub_heavy(rng, 1000))), hub_heavy(rng, 400)
    assert against_uniform(network, universe)["pvalue"] < 1e-6
    assert against_rewired(network, universe, 500, 0)["degree_pvalue"] > 0.01


def test_rewiring_keeps_degrees_and_stays_simple():
    before = np.stack(pairs_at(hub_heavy(np.random.default_rng(0), 500), 150), axis=1)
    after, overlaps = before.copy(), np.zeros(5, np.int64)
    rewired_overlaps(after, before, 150, overlaps, np.random.default_rng(0))
    assert np.array_equal(np.bincount(after.ravel()), np.bincount(before.ravel()))
    rewired = set(map(frozenset, after))
    assert (len(rewired), set(map(len, rewired))) == (500, {2})
    assert overlaps[-1] == len(rewired & set(map(frozenset, before))) < 250


def test_seeded_and_several_references(net, known):
    table = fb.validate(net, [known, known[:30]])
    assert table["reference"].nunique() == 2
    assert table.equals(fb.validate(net, [known, known[:30]]))


def test_annotation_and_curve(net, known):
    table = fb.annotate(net, {"all": known, "again": known}, edges=net.consensus())
    assert (
        pairs(table[table["references"] == "all;again"])
        == pairs(known) & pairs(table)
        == pairs(table[table["status"] == "known"])
    )
    outside = table[["source", "target"]].map(lambda gene: int(gene[1:]) >= 45).any(axis=1)
    assert (table["status"] == "not covered").equals(outside)
    curve = fb.precision_curve(net, known).query("group == 'consensus'")
    np.testing.assert_allclose(curve["precision"], (table.loc[~outside, "status"] == "known").expanding().mean())


def test_identifiers(gaussian, tmp_path):
    (tmp_path / "hgnc.txt").write_text(formats.HGNC)
    adata = gaussian[:, :7].copy()
    adata.var_names = ["SEPT2", "ENSG00000000002.15", "fos", "TBP", "TBP-1", "NKX2-1", "BOTH"]
    net = fb.infer(adata, "cell_type", lam=0, v=0)
    known = pd.DataFrame({"source": ["SEPTIN2", "FOS", "NKX2"], "target": ["AP1", "TBP", "FOS"]})

    def supported(**options):
        return {" ".join(sorted(pair)) for pair in pairs(fb.annotate(net, known, **options).query("status == 'known'"))}

    assert supported() == {"TBP fos", "TBP-1 fos"}
    assert supported(hgnc=fb.db.hgnc(tmp_path / "hgnc.txt")) == {"TBP fos", "TBP-1 fos", "ENSG00000000002.15 SEPT2"}


def test_no_overlap_shows_both_sides(net):
    with pytest.raises(ValueError, match=r"'G0'.*'FOS'"):
        fb.validate(net, pd.DataFrame({"source": ["JUN"], "target": ["FOS"]}))


def test_species_and_dates_warn(gaussian):
    gaussian.var_names = ["1-Mar", *(f"Abc{i}" for i in range(59))]
    net = fb.infer(gaussian, "cell_type")
    with pytest.warns(fb.FasjemWarning) as caught:
        table = fb.validate(net, net.edges()[["source", "target"]].map(str.upper))
    assert (table["n_known"] == table["n_edges"]).all()
    assert all(any(word in str(each.message) for each in caught) for word in ("species may differ", "dates: '1-Mar'"))


def test_zero_edges(empty_net, known):
    row = fb.validate(empty_net, known).iloc[0]
    assert row[["n_known", "expected", "pvalue", "degree_pvalue"]].tolist() == [0, 0, 1, 1]
    assert np.isnan(row["enrichment"])
    assert fb.annotate(empty_net, known).empty
    assert fb.precision_curve(empty_net, known).empty
