import errno

import networkx as nx
import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.results import export
from tests.support import ODD_GENES, ODD_GROUPS, pairs

SUFFIXES = ["tsv", "csv", "parquet", "graphml", "sif"]


@pytest.mark.parametrize(("suffix", "delimiter"), [("tsv", "\t"), ("CSV", ",")])
def test_text_tables_hold_no_formula(oddly_named, tmp_path, suffix, delimiter):
    net = fb.get.networks(oddly_named)
    edges, nodes = (
        pd.read_csv(each, sep=delimiter, keep_default_na=False) for each in net.write(tmp_path / f"net.{suffix}")
    )
    assert {"'=1+1", "'-2+3", "NA"} <= set(nodes["gene"])
    assert not edges[["source", "target"]].stack().str.match("[=+@-]").any()
    pd.testing.assert_frame_equal(edges.replace("^'", "", regex=True), net.edges())


def test_parquet_is_exact(oddly_named, tmp_path):
    net = fb.get.networks(oddly_named)
    edges, nodes = map(pd.read_parquet, net.write(tmp_path / "net.parquet", "NK/T"))
    pd.testing.assert_frame_equal(edges, net.edges("NK/T"))
    assert nodes["degree_NK/T"].tolist() == net.degree("NK/T").tolist()


def test_graphml_and_sif_keep_names(oddly_named, tmp_path):
    net = fb.get.networks(oddly_named)
    graph = nx.read_graphml(net.write(tmp_path / "net.graphml")[0])
    assert set(graph) == set(net.genes) >= set(ODD_GENES)
    assert sorted(weight for *_, weight in graph.edges(data="weight")) == sorted(net.edges()["weight"])
    assert {group for *_, group in graph.edges(data="group")} == set(ODD_GROUPS)
    assert pairs(fb.db.read(net.write(tmp_path / "net.sif")[0]).edges()) == pairs(net.edges())


def test_control_characters_cannot_break_a_file(gaussian, tmp_path):
    gaussian.var_names = [f"G\t{i}\n\x01\r=1" for i in range(60)]
    net = fb.infer(gaussian, "cell_type")
    assert len(nx.read_graphml(net.write(tmp_path / "net.graphml")[0])) == 60
    assert len(fb.db.read(net.write(tmp_path / "net.sif")[0])) == len(net.consensus())
    assert len(pd.read_csv(net.write(tmp_path / "net.csv")[0])) == len(net.edges())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_zero_edges(empty_net, tmp_path, suffix):
    assert all(each.stat().st_size for each in empty_net.write(tmp_path / "new folder" / f"net.{suffix}"))


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failure_leaves_earlier_files_whole(net, tmp_path, monkeypatch, failure):
    def fail_on_nodes(table, path):
        path.write_text("half")
        if "gene" in table:
            raise failure

    before = {path: path.read_bytes() for path in net.write(tmp_path / "net.tsv")}
    monkeypatch.setattr(export, "write_delimited", fail_on_nodes)
    with pytest.raises(type(failure)):
        net.write(tmp_path / "net.tsv")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_unknown_suffix(net, tmp_path):
    with pytest.raises(ValueError, match="graphml"):
        net.write(tmp_path / "net.xlsx")


@pytest.mark.parametrize("group", [None, "A", "consensus"])
def test_a_graph_file_carries_what_cytoscape_styles_by(net, tmp_path, group):
    pairs_ = net.consensus().set_index(["source", "target"])
    known = net.consensus()[::2]
    path = net.write(tmp_path / "net.graphml", group, isolated=False, reference={"book": known})[0]
    graph, module = nx.read_graphml(path), net.modules(group).set_index("gene")["module"]
    assert graph.number_of_edges() == len(pairs_ if group == "consensus" else net.edges(group))
    assert not list(nx.isolates(graph))
    assert dict(graph.nodes(data="module")) == {gene: module.get(gene, -1) for gene in graph}
    for *ends, edge in graph.edges(data=True):
        pair = tuple(ends) if tuple(ends) in pairs_.index else tuple(ends[::-1])
        assert (edge["pattern"], edge["shared_reads"]) == tuple(pairs_.loc[pair, ["pattern", "shared_reads"]])
        assert (edge["status"] == "known") == (frozenset(ends) in set(map(frozenset, pairs(known))))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_consensus_in_every_format(net, tmp_path, suffix):
    nodes = net.write(tmp_path / f"net.{suffix}", "consensus", isolated=False)[1]
    table = pd.read_parquet(nodes) if suffix == "parquet" else pd.read_csv(nodes, sep=None, engine="python")
    assert set(table["gene"]) == set(net.consensus()[["source", "target"]].stack())


def test_modules_for_decoupler(net):
    table, modules = net.to_decoupler(), net.modules()
    assert list(table) == ["source", "target", "weight"]
    assert table[["source", "target"]].to_numpy().tolist() == modules[["name", "gene"]].to_numpy().tolist()


@pytest.mark.parametrize("group", ["consensus", "A"])
def test_a_graph_has_the_attributes_of_the_file(net, tmp_path, group):
    graph, stored = net.to_networkx(group), nx.read_graphml(net.write(tmp_path / "net.graphml", group)[0])
    (source, target, data), gene = next(iter(graph.edges(data=True))), net.modules(group)["gene"].iloc[0]
    assert graph.nodes[gene] == stored.nodes[gene]
    assert data.keys() == stored.edges[source, target].keys() - {"id"} >= {"pattern", "module", "caveat"}
