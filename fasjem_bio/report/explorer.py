"""The data behind the parts of the page that a reader steers: the network, a gene, a module and two groups."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..genes.index import GeneIndex
from ..pl._palette import module_color
from ..results import Networks
from .contents import Contents
from .layout import place
from .parts import columns_of, numbers


def network_data(contents: Contents) -> dict[str, Any]:
    """Place the genes, and describe the modules and the genes that have no place."""
    net, members = contents.net, contents.members
    codes, genes = pd.factorize(contents.pairs[["source", "target"]].to_numpy().ravel())
    homes = members.assign(at=pd.factorize(members["module"])[0]).sort_values("core", ascending=False, kind="stable")
    homes = homes[homes["core"].astype(bool)].drop_duplicates("gene").set_index("gene")["at"]
    modules = homes.reindex(genes, fill_value=-1).to_numpy(np.int64)
    x, y = place(codes.reshape(-1, 2), modules).round(2).T if len(genes) else ([], [])
    absent = pd.Series(dict(zip(net._outside["symbol"], net._outside["reason"], strict=True)), dtype=object).drop(
        net.genes, errors="ignore"
    )
    return {
        "nodes": columns_of(pd.DataFrame({"gene": genes, "module": modules, "x": x, "y": y})),
        "modules": [each | {"color": module_color(at)} for at, each in enumerate(contents.programmes)],
        "genes": net.genes,
        "absent": [[reason, names.tolist()] for reason, names in absent.groupby(absent).groups.items()],
        "otherNames": _other_names(net),
        "groups": net.groups,
        "fdr": net.params["fdr"],
        "activityScale": contents.comparison and contents.comparison._activity_change.removeprefix("a "),
        "ownSets": contents.has_own_sets,
    }


def _other_names(net: Networks) -> list[tuple[str, str]]:
    """Pair each further way to name a gene with the name that the page has for it."""
    genes = net._all_genes()
    shown = np.where(genes["in_model"], genes.index, genes["symbol"])
    return [(key, shown[row]) for key, row in GeneIndex(shown, genes["id"], genes["symbol"]).other_names().items()]


def two_groups_data(net: Networks) -> dict[str, Any] | None:
    """Give each group's weights, in the order of the consensus, and for each two groups the pairs that differ."""
    if (tests := net._estimate.tests) is None or len(net.groups) < 2:
        return None
    differing, unreplicated = {}, []
    for both in combinations(range(len(net.groups)), 2):
        unreplicated += [f"{both[0]} {both[1]}"] * net._differences.lacks_replicates(both[0], both[1:])
        qvalue = net._differences.contrast(both[0], both[1:]).qvalue[net._shown]
        if len(rows := np.flatnonzero(qvalue <= net.params["fdr"])):
            differing[f"{both[0]} {both[1]}"] = list(zip(rows.tolist(), numbers(qvalue[rows], 6), strict=True))
    return {
        "weights": [numbers(each.round(3), 3) for each in tests.partial[net._shown].T],
        "differing": differing,
        "unreplicated": unreplicated,
    }
