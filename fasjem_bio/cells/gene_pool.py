"""Choose among the genes of a matrix."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from anndata import AnnData

from .._utils.annotations import column, gene_names
from .._utils.arguments import as_list
from .._utils.messages import UnknownNameError, listing, logger, warn
from ..genes.families import FAMILIES, TYPE_COLUMNS, are_controls, before_r, not_genes
from ..genes.index import GeneIndex
from ..genes.labels import Genes, labels_beside
from ..genes.spellings import kind_of_ids, parts_of, remedy
from ..matrix.chunks import Matrix
from .selection import Selection


@dataclass(frozen=True)
class GenePool:
    """The genes of the matrix, and those among them that may be chosen."""

    #: The columns of the matrix that are genes, or that the mask asks for. All else here is in terms of these.
    columns: np.ndarray
    ids: pd.Index
    #: The symbol of each gene, or its id where it has none.
    symbols: pd.Index
    candidates: np.ndarray
    #: The genes that join whatever is chosen among the candidates.
    included: np.ndarray
    excluded: list[str]
    n_wanted: int
    #: The number of other features, by their type.
    set_aside: dict[str, int]
    #: The symbols without any ids, to tell the families by, and how ids were translated for that.
    plain_symbols: pd.Index
    translation: str

    @classmethod
    def read(cls, adata: AnnData, matrix: Matrix, selection: Selection) -> GenePool:
        """Apply the feature types, the mask and the exclusions."""
        ids = symbols = pd.Index(matrix.var_names.astype(str), dtype=object)
        if selection.gene_symbols is not None:
            given = matrix.annotation(adata, selection.gene_symbols).astype("string").str.strip()
            symbols = pd.Index(np.where(given.fillna("").isin(["", "nan"]), ids, given), dtype=object)
        masked = selection.mask_var is not None
        types = other_feature_types(adata, matrix)
        allowed = _mask(adata, matrix, selection.mask_var) if masked else types == ""
        exclude, (telling, _, translation) = selection.exclude, parts_of(symbols)
        if isinstance(exclude, str) and exclude == "auto":
            exclude = None if masked else list(FAMILIES)
        if FAMILIES.keys() & set(as_list(exclude)) and kind_of_ids(telling[allowed]):
            telling = _symbols_in_var(adata, matrix, telling)
        included = GeneIndex(ids, symbols).mark(as_list(selection.include), "gene to include")
        unwanted = allowed & _excluded(ids, symbols, telling, exclude) & ~included
        kept = allowed | included | (types == "")
        candidates = np.flatnonzero((allowed & ~unwanted)[kept])
        if len(candidates) < 2:
            raise ValueError(
                "A network needs at least two genes, "
                f"but mask_var and exclude leave {len(candidates)} of {len(ids):,}. "
                "Select more genes."
            )
        limit = len(candidates) if masked or selection.n_top_genes is None else selection.n_top_genes
        return cls(
            columns=np.flatnonzero(kept),
            ids=ids[kept],
            symbols=symbols[kept],
            candidates=candidates,
            included=np.flatnonzero(included[kept]),
            excluded=symbols[unwanted].tolist(),
            n_wanted=min(limit, len(candidates)),
            set_aside=dict(Counter(types[~kept])),
            plain_symbols=telling[kept],
            translation=translation,
        )

    @property
    def needs_ranking(self) -> bool:
        """Whether there are more candidates than are wanted."""
        return self.n_wanted < len(self.candidates)

    @property
    def most_chosen(self) -> int:
        """The number of genes that the model can come to."""
        return min(
            self.n_wanted + len(self.included),
            len(self.candidates) + int((~np.isin(self.included, self.candidates)).sum()),
        )

    def in_families(self) -> np.ndarray:
        """Mark the genes that are left out by default."""
        return _excluded(self.ids, self.symbols, self.plain_symbols, list(FAMILIES))

    def without(self, genes: np.ndarray) -> GenePool:
        """Take these genes off the lists of those that may be chosen."""
        candidates, included = (np.setdiff1d(each, genes) for each in (self.candidates, self.included))
        if len(candidates) < 2:
            raise ValueError("Fewer than two genes have four fifths of their values. Remove the emptiest samples.")
        return replace(self, candidates=candidates, included=included, n_wanted=min(self.n_wanted, len(candidates)))

    def log_choice(self, n_chosen: int) -> None:
        """Say what was left out and what was chosen."""
        for kind, count in self.set_aside.items():
            logger.info("Set aside %d features of type %r, which are no genes", count, kind)
        if self.excluded:
            logger.info(
                "Left out %d genes (by default ribosomal, mitochondrial and the like; see exclude): %s",
                len(self.excluded),
                listing(self.excluded, 4),
            )
        if self.needs_ranking:
            logger.info("Chose the %d genes that vary most within groups", n_chosen)

    def choose(self, spread: np.ndarray) -> np.ndarray:
        """Give the columns of the genes with the most spread, in the order of the matrix."""
        if not self.needs_ranking:
            return np.union1d(self.candidates, self.included)
        # Rounding lets the name settle a tie, whatever the order in which cells were summed.
        spread = spread.astype(np.float32)
        varying = self.candidates[spread[self.candidates] > 0]
        if (enough := self.n_wanted + int(self.symbols.duplicated().sum())) < len(varying):  # Sorting names is slow.
            varying = varying[spread[varying] >= np.partition(spread[varying], -enough)[-enough]]
        table = pa.table({"spread": spread[varying], "id": pa.array(self.ids[varying], pa.string())})
        ranked = varying[pc.sort_indices(table, [("spread", "descending"), ("id", "ascending")]).to_numpy()]
        # Two probes of one gene would only find each other.
        chosen = ranked[~self.symbols[ranked].duplicated()][: self.n_wanted]
        if len(chosen) < 2:
            raise ValueError("Fewer than two genes vary within groups. Check that the matrix holds data.")
        return np.union1d(chosen, self.included)

    def table(self) -> pd.DataFrame:
        """List all genes by label, with their ``id`` and ``symbol``."""
        columns = {"id": self.ids.to_numpy(object), "symbol": self.symbols.to_numpy(object)}
        return pd.DataFrame(columns, labels_beside([], self.symbols, self.ids), dtype=object)

    def genes(self, columns: np.ndarray) -> Genes:
        """Give these genes unique labels: the symbol, followed by the id where the symbol repeats."""
        ids, symbols = self.ids[columns], self.symbols[columns]
        return Genes.all_shown(labels_beside([], symbols, ids), ids, symbols)


def other_feature_types(adata: AnnData, matrix: Matrix) -> np.ndarray:
    """Give the type of each feature of the matrix that is no gene, and an empty string for genes."""
    name = next((name for name in TYPE_COLUMNS if name in matrix.var.columns or name in adata.var.columns), None)
    types = np.full(len(matrix.var_names), "", object) if name is None else not_genes(matrix.annotation(adata, name))
    controls = (types == "") & are_controls(matrix.var_names.astype(str))
    return types if controls.all() else np.where(controls, "control", types)


def _symbols_in_var(adata: AnnData, matrix: Matrix, ids: pd.Index) -> pd.Index:
    """Give the column of ``var`` that names the most ribosomal proteins, by which all families can be told."""
    names = dict.fromkeys(name for name in [*matrix.var.columns, *adata.var.columns] if isinstance(name, str))
    columns = (matrix.annotation(adata, name) for name in names)
    texts = [pd.Index(each.astype("string").fillna(""), dtype=object) for each in columns if each.dtype.kind == "O"]
    if (best := max([ids, *texts], key=lambda each: FAMILIES["ribosomal"](each).sum())) is ids:
        warn(f"Ribosomal and mitochondrial genes cannot be told from {kind_of_ids(ids)} ids. {remedy(ids, [])}")
    return best


def _mask(adata: AnnData, matrix: Matrix, mask_var: Any) -> np.ndarray:
    # A user who did not ask for raw has the genes of adata in mind.
    if isinstance(mask_var, str):
        own = matrix.reason and mask_var in adata.var.columns
        mask_var = column(adata.var, mask_var, "var") if own else matrix.annotation(adata, mask_var)
    elif (
        matrix.is_raw
        and np.shape(mask_var) == (adata.n_vars,)
        and (matrix.reason or adata.n_vars != len(matrix.var_names))
        and not (isinstance(mask_var, pd.Series) and mask_var.index.isin(gene_names(adata)).all())
    ):
        mask_var = pd.Series(np.asarray(mask_var), gene_names(adata))
    if isinstance(mask_var, pd.Series) and mask_var.index.is_unique and mask_var.index.isin(matrix.var_names).all():
        # A labelled mask is matched by name; it may lack the genes that only raw has.
        flags = mask_var.dropna()
        if pd.api.types.infer_dtype(flags) == "boolean" and len(mask_var) in (adata.n_vars, len(matrix.var_names)):
            return matrix.var_names.isin(flags.index[flags.to_numpy(bool)])
    mask = np.asarray(mask_var)
    if mask.dtype != bool:
        raise ValueError(
            f"mask_var must be boolean, not {mask.dtype}. To choose by name, pass adata.var_names.isin(names)."
        )
    if mask.shape != (len(matrix.var_names),):
        raise ValueError(
            f"mask_var has shape {mask.shape}, but {matrix.name} has {len(matrix.var_names)} genes. "
            "Give a mask of that length."
        )
    return mask


def _excluded(ids: pd.Index, symbols: pd.Index, plain: pd.Index, exclude: Any) -> np.ndarray:
    index = GeneIndex(ids, symbols)
    if isinstance(exclude, str) and exclude not in FAMILIES and index.find([exclude])[0] < 0:
        try:
            pattern = re.compile(exclude)
        except re.error as error:
            raise ValueError(f"exclude={exclude!r} is neither a gene nor a regular expression ({error}).") from None
        matches = np.array(
            [any(map(pattern.search, each)) for each in zip(symbols, plain, before_r(plain).to_pylist(), strict=True)]
        )
        if not matches.any():
            raise UnknownNameError("gene to exclude that matches", exclude, symbols)
        return matches
    names = [] if exclude is False else as_list(exclude)
    families = [members(plain) for name, members in FAMILIES.items() if name in names]
    return np.any([index.mark([name for name in names if name not in FAMILIES], "gene to exclude"), *families], axis=0)
