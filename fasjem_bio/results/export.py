"""Write edge and node tables for spreadsheets and Cytoscape."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import pandas as pd

from .._utils.arguments import check_choice
from ..io.atomic import replacing
from ..io.spreadsheet import write_delimited

_TABLES = (".tsv", ".csv", ".parquet")
#: Characters that XML cannot hold, and those that would end a field of SIF.
_CONTROL = re.compile("[\x00-\x1f\ufffe\uffff]")


def write_network(path: Path, edges: pd.DataFrame, nodes: pd.DataFrame) -> list[Path]:
    """Write the edges in the format that the suffix names, and the node table beside them."""
    suffix = path.suffix.lower()
    check_choice("The suffix of the path", suffix, (*_TABLES, ".graphml", ".sif"))
    path = path.expanduser()
    targets = [path, _node_file(path)]
    with replacing(*targets) as (edge_file, node_file):
        if suffix == ".graphml":
            _write_graphml(edges, nodes, edge_file)
        elif suffix == ".sif":
            _write_sif(edges, nodes, edge_file)
        else:
            _write_table(edges, edge_file)
        _write_table(nodes, node_file)
    return targets


def node_attributes(nodes: pd.DataFrame) -> list[tuple[str, dict[str, Any]]]:
    """Give each gene with its attributes, under names that Cytoscape does not reserve."""
    rows = nodes.rename(columns={"id": "var_name"}).to_dict("records")
    return [(row["gene"], {"name": row.pop("gene"), **row}) for row in rows]


def _node_file(path: Path) -> Path:
    """Name the node table. It keeps the suffix of the edges too, if it would otherwise replace another export's."""
    if (suffix := path.suffix.lower()) in (".csv", ".parquet"):
        return path.with_name(f"{path.stem}.nodes{suffix}")
    own = {each: path.with_name(f"{path.stem}{each}.nodes.tsv") for each in (".tsv", ".graphml", ".sif")}
    taken = any(path.with_suffix(each).exists() and not own[each].exists() for each in own.keys() - {suffix})
    return own[suffix] if taken or own[suffix].exists() else path.with_name(f"{path.stem}.nodes.tsv")


def _write_table(table: pd.DataFrame, path: Path) -> None:
    if path.suffix.lower() == ".parquet":
        table.to_parquet(path, index=False)
    else:
        write_delimited(table, path)


def _printable(table: pd.DataFrame) -> pd.DataFrame:
    return table.replace(_CONTROL, " ", regex=True).rename(columns=lambda name: _CONTROL.sub(" ", name))


def _write_graphml(edges: pd.DataFrame, nodes: pd.DataFrame, path: Path) -> None:
    import networkx as nx

    graph = nx.MultiGraph()
    graph.add_nodes_from(node_attributes(_printable(nodes)))
    for number, row in enumerate(_printable(edges).to_dict("records")):
        graph.add_edge(row.pop("source"), row.pop("target"), key=f"e{number}", **row)
    nx.write_graphml_xml(graph, path)


def _write_sif(edges: pd.DataFrame, nodes: pd.DataFrame, path: Path) -> None:
    """Use the group as the type of interaction, and list genes without edges on lines of their own."""
    edges, genes = _printable(edges), _printable(nodes)["gene"]
    lines = [
        "\t".join(row)
        for row in edges.assign(group=edges.get("group", "consensus"))[["source", "group", "target"]].to_numpy()
    ]
    lines += [f"{gene}\t" for gene in genes[~genes.isin(edges["source"]) & ~genes.isin(edges["target"])]]
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
