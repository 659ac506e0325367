import anndata as ad
import networkx as nx
import numpy as np
import pytest

import fasjem_bio as fb
from tests.support import pairs


def test_tables_agree_with_each_other(net):
    edges, consensus = net.edges(), net.consensus()
    assert not edges.duplicated(["source", "target", "group"]).any()
    assert len(pairs(edges)) == len(consensus) == len(pairs(consensus) & pairs(edges))
    for table in (edges, consensus):
        assert table.set_index(["direct", "score"]).index.is_monotonic_decreasing
    assert (edges["score"] > 0).all()
    counted = edges.groupby(["source", "target"]).size()
    assert consensus.set_index(["source", "target"])["n_groups"].to_dict() == counted.to_dict()


def test_graph_degree_hubs_and_neighbours_agree(net):
    graph = net.to_networkx("B")
    assert dict(graph.degree) == net.degree("B").to_dict() == net.degree()["B"].to_dict()
    assert np.array_equal(nx.to_numpy_array(graph, net.genes), net.adjacency("B").toarray())
    hub = net.hubs("B").iloc[0]
    assert hub["degree"] == max(dict(graph.degree).values())
    assert set(net.neighbors(hub["gene"], "B")["target"]) == set(graph[hub["gene"]])
    assert net.to_networkx().number_of_edges() == len(net.consensus())


def test_misspelt_names_get_suggestions(net):
    with pytest.raises(KeyError, match="Did you mean 'G17'"):
        net.neighbors("G17x")
    with pytest.raises(ValueError, match="Did you mean 'A'"):
        net.edges("a")


def test_modules_are_planted_blocks_and_score_their_cells():
    rng = np.random.default_rng(0)
    factors = rng.standard_normal((1000, 2))
    values = rng.standard_normal((1000, 400)) + np.linspace(3, 6, 400)
    values[:, 0:60:10] += factors[:, :1]
    values[:, 201:241:10] += factors[:, 1:]
    adata = ad.AnnData(values)
    adata.obs["cell_type"] = np.arange(1000) % 2
    net = fb.infer(adata, "cell_type")
    assert [set(map(int, genes)) for _, genes in net.modules().groupby("module")["gene"]] == [
        {*range(0, 60, 10)},
        {*range(201, 241, 10)},
    ]
    assert fb.score_modules(adata, net) == ["module_0", "module_1"]
    assert np.corrcoef(adata.obs["module_1"], factors[:, 1])[0, 1] > 0.8


def test_every_table_survives_zero_edges(empty_net, net):
    for call in (
        lambda n: n.edges(),
        lambda n: n.consensus(),
        lambda n: n.differential("A"),
        lambda n: n.hubs(),
        lambda n: n.neighbors("G1"),
        lambda n: n.modules(),
    ):
        assert call(empty_net).empty
        assert list(call(empty_net).columns) == [name for name in call(net).columns if name != "coherence_C"]
    assert empty_net.degree().to_numpy().sum() == empty_net.to_networkx("A").number_of_edges() == 0
    assert "0 gene pairs" in repr(empty_net)
