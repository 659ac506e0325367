"""Find the genes of some modules among those of a result or a data set."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.messages import listing, logger, warn
from ..core.pairs import members_of
from ..db.gene_sets import read_modules
from ..db.orthology import in_species_of
from ..genes.index import GeneIndex
from ..genes.spellings import remedy


def modules_for(genes: pd.DataFrame, modules: Any) -> pd.DataFrame:
    """Read modules, in the species of these genes."""
    table = read_modules(modules)
    names, line = in_species_of(genes, table["gene"], "the modules", getattr(modules, "taxon", None))
    if not line:
        return table
    orthologues = names.groupby("name")["gene"].agg(list)
    return (
        table.assign(gene=table["gene"].map(orthologues)).explode("gene").dropna(subset="gene").reset_index(drop=True)
    )


class Members(NamedTuple):
    """Modules that have a gene here."""

    #: ``module``, ``gene``, ``name``, and the gene's ``row`` here.
    table: pd.DataFrame
    n_genes: int

    @classmethod
    def find(cls, modules: Any, genes: pd.DataFrame, place: str, named_after: pd.DataFrame | None = None) -> Members:
        """Match the genes by their label, ``id`` or ``symbol``, in any case.

        `named_after` lists in the same way the genes of the result that the modules may come from.
        """
        table = modules_for(genes, modules)
        names = table["gene"].to_numpy()
        rows = GeneIndex.of(genes).find(names)
        if named_after is not None and (known := pd.Index(names, dtype=object).isin(named_after.index)).any():
            ours = named_after.loc[names[known]]
            by_id, by_symbol = (GeneIndex(genes[kind], genes["id"]).find(ours[kind]) for kind in ("id", "symbol"))
            # Ids such as row numbers may agree by chance, so they only fill in, or choose among a symbol's probes.
            same = (by_id >= 0) & (genes["symbol"].to_numpy()[by_id] == ours["symbol"].to_numpy())
            rows[known] = np.where(same | (by_symbol < 0), by_id, by_symbol)
        found = table.assign(row=rows)[rows >= 0].drop_duplicates(["module", "row"], ignore_index=True)
        if len(table) and found.empty:
            raise ValueError(
                f"{place} has no gene of the modules, such as {listing(names, 4)}; it has names like "
                f"{listing(genes['symbol'], 4)}. {remedy(genes['symbol'], names)}"
            )
        if len(absent := table.loc[~table["module"].isin(found["module"]), "name"].unique()):
            warn(f"{place} has no gene of {listing(absent)}, so {'they are' if len(absent) > 1 else 'it is'} left out.")
        if (rows < 0).any():
            logger.info("%s lacks these genes of the modules: %s", place, listing(pd.unique(names[rows < 0])))
        return cls(found, len(genes))

    @property
    def about(self) -> pd.DataFrame:
        """Each ``module`` and its ``name``, in the order of all else here."""
        return self.table.drop_duplicates("module", ignore_index=True)[["module", "name"]]

    @property
    def rows(self) -> list[np.ndarray]:
        """The genes of each module."""
        return [each.to_numpy(np.intp) for _, each in self.table.groupby("module", sort=False)["row"]]

    @property
    def matrix(self) -> sparse.csr_matrix:
        """Modules by genes, with ones for the members."""
        return members_of(self.rows, self.n_genes)
