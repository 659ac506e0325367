"""The modules and the pairs that a user wants compared."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.messages import listing, warn
from ..core.pairs import members_of
from ..db.gene_sets import read_pairs
from ..genes.index import GeneIndex
from ..genes.labels import Genes
from ..genes.spellings import remedy
from ..results import Networks
from ..results.membership import Members, modules_for


@dataclass(frozen=True)
class Hypotheses:
    """What was asked for, with each gene's id in the data, or an empty string. None lets the network choose."""

    #: ``module``, ``gene``, ``name`` and ``id``.
    modules: pd.DataFrame | None
    #: ``source``, ``target``, ``source_id`` and ``target_id``.
    pairs: pd.DataFrame | None

    @classmethod
    def read(cls, genes: pd.DataFrame, modules: Any, pairs: Any) -> Hypotheses:
        """Match the names to the ``id`` and ``symbol`` of these genes, before the matrix is read."""
        ids, symbols = np.append(genes["id"], ""), genes["symbol"]
        genes = genes.set_axis(symbols + " (" + genes["id"] + ")")
        index = GeneIndex.of(genes)
        if modules is not None:
            modules = modules_for(genes, modules)[["module", "gene", "name"]]
            Members.find(modules, genes, "adata")  # Warns of absent modules.
            modules = modules.assign(id=ids[index.find(modules["gene"])])
        if pairs is not None:
            pairs = read_pairs(pairs)
            pairs = pairs.assign(**{f"{end}_id": ids[index.find(pairs[end])] for end in ("source", "target")})
            absent = pairs[["source", "target"]].to_numpy()[lacking := (pairs.iloc[:, 2:] == "").to_numpy()]
            if lacking.any(axis=1).all():
                raise ValueError(
                    f"adata has both genes of none of the pairs. It lacks {listing(pd.unique(absent), 4)}, and has "
                    f"names like {listing(symbols, 4)}. {remedy(symbols, absent)}"
                )
            if len(absent):
                warn(f"adata lacks {listing(pd.unique(absent))}, so their pairs are not tested.")
        return cls(modules, pairs)

    @property
    def gene_ids(self) -> list[str]:
        """The genes that the model must have."""
        tables = (each.filter(regex="id$") for each in (self.modules, self.pairs) if each is not None)
        return [gene for gene in dict.fromkeys(gene for table in tables for gene in table.to_numpy().ravel()) if gene]

    def pairs_among(self, genes: Genes) -> tuple[pd.DataFrame, np.ndarray]:
        """Give each pair once, with any ``reason`` why it cannot be tested, and its (2, pairs) genes, or -1."""
        assert self.pairs is not None
        ends = np.array([pd.Index(genes.ids).get_indexer(self.pairs[name]) for name in ("source_id", "target_id")])
        names = np.where(ends >= 0, genes.labels[ends], self.pairs[["source", "target"]].to_numpy().T)
        reason = np.where(ends[0] < 0, names[0], names[1]) + " is not in the data"
        reason = np.where(
            (ends >= 0).all(axis=0), np.where(same := ends[0] == ends[1], "both are one gene", ""), reason
        )
        kept = ~pd.DataFrame(np.sort(names, axis=0).T).duplicated().to_numpy()
        table = pd.DataFrame({"source": names[0], "target": names[1], "reason": reason}, dtype=object)
        return table[kept].reset_index(drop=True), np.where(same, -1, ends)[:, kept]

    def modules_among(self, genes: Genes, net: Networks) -> tuple[pd.DataFrame, pd.DataFrame, sparse.csr_matrix]:
        """Give a row to each module, a row to each of its genes, and the matrix of modules by genes."""
        if self.modules is None:
            table = found = net.modules()[["gene", "module", "strength", "name"]]
        else:
            table, rows = self.modules, pd.Index(genes.ids).get_indexer(self.modules["id"])
            found = table.assign(gene=genes.labels[rows], strength=np.nan)[rows >= 0]
            found = found[["gene", "module", "strength", "name"]].drop_duplicates(["module", "gene"], ignore_index=True)
        about = table.drop_duplicates("module", ignore_index=True)[["module", "name"]]
        rows, places = pd.Index(genes.labels).get_indexer(found["gene"]), found.groupby("module", sort=False).indices
        members = members_of([rows[places.get(module, [])] for module in about["module"]], len(genes.ids))
        if about["module"].dtype == object:  # A mix of numbers and names could not be stored.
            about, found = (each.astype({"module": str}).astype({"module": object}) for each in (about, found))
        return about.assign(n_genes=members.getnnz(axis=1).astype(np.int64)), found, members
