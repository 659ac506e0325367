"""The checks of a result and what else was learnt on the way, as tables, as words and as arrays to store."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.checks import Check
from ..core.moments.group import Factors
from ..genes.labels import Genes

GENES_PER_FACTOR = 30


class Loading(NamedTuple):
    """One gene of one factor. `group` and `gene` are indices into the model's."""

    group: int
    factor: int
    variance: float
    gene: int
    loading: float


_COLUMN_TYPES: dict[type, tuple[type, ...]] = {
    Check: (object, object, bool, float, object),
    Loading: (np.int32, np.int32, float, np.int32, float),
}


@dataclass(frozen=True)
class Diagnostics:
    """What a result keeps beside its edges."""

    checks: Sequence[Check]
    loadings: Sequence[Loading]
    #: Groups by genes: a number that rises with expression, and zero for a silent gene.
    abundance: np.ndarray
    #: The symbols and the ids of the genes in the data that are not in the model.
    unchosen: np.ndarray
    unchosen_ids: np.ndarray
    #: For the model's genes and then for those: the mean expression, and whether there is enough of it to test.
    levels: np.ndarray
    expressed: np.ndarray
    #: Groups by hashes of their cells' names, by which they are found again under other labels.
    sketches: np.ndarray
    #: The positions of the prior's pairs.
    prior: np.ndarray | None = None
    #: Windows of time by genes: the mean value, with counts log-normalised.
    window_means: np.ndarray | None = None
    #: Where groups are separate samples: their cells in each sample, and each sample's donor.
    sample_cells: np.ndarray | None = None
    sample_donors: np.ndarray | None = None
    #: On a section, as groups by genes: which of the named groups a gene was spilt from, or -1.
    spilt_from: np.ndarray | None = None
    spilling_groups: np.ndarray | None = None

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Any]) -> Diagnostics:
        """Undo :meth:`as_arrays`."""
        arrays = {field.name: np.array(stored[field.name]) for field in fields(cls)[2:] if field.name in stored}
        return cls(_rows(stored["checks"], Check), _rows(stored["factors"], Loading), **arrays)

    def as_arrays(self) -> dict[str, Any]:
        """Give columns that h5ad and zarr can hold."""
        arrays = {name: values.copy() for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return {"checks": _columns(self.checks, Check), "factors": _columns(self.loadings, Loading), **arrays}

    def check_table(self) -> pd.DataFrame:
        """See :meth:`Networks.checks`."""
        return pd.DataFrame(_columns(self.checks, Check))

    def factor_table(self, groups: Sequence[str], genes: Genes) -> pd.DataFrame:
        """See :meth:`Networks.factors`."""
        columns = _columns(self.loadings, Loading)
        names = {"group": np.array(groups, object)[columns["group"]], "gene": genes.labels[columns["gene"]]}
        return pd.DataFrame(columns | names)[np.isin(columns["gene"], genes.shown)].reset_index(drop=True)

    def spillover_table(self, groups: Sequence[str], genes: Genes) -> pd.DataFrame:
        """See :meth:`Networks.spillover`."""
        sources = np.empty((0, 0), int) if self.spilt_from is None else self.spilt_from[:, genes.shown]
        names = np.array(groups if self.spilling_groups is None else self.spilling_groups, object)
        group, gene = at = np.nonzero(sources >= 0)
        return pd.DataFrame(
            {"group": names[group], "gene": genes.labels[genes.shown[gene]], "spilt_from": names[sources[at]]}
        )


def leading_genes(factors: Sequence[Factors | None]) -> list[Loading]:
    """Keep the genes that load most on each factor."""
    return [
        Loading(k, number, float(np.square(values).mean()), int(gene), float(values[gene]))
        for k, each in enumerate(factors)
        for number, values in enumerate(each.loadings.T if each else ())
        for gene in np.argsort(-np.abs(values), kind="stable")[:GENES_PER_FACTOR]
    ]


def describe_values(params: Mapping[str, Any]) -> str:
    """Say which matrix was read, why, and what was done to it."""
    reason = f" (chosen because {params['source_reason']})" if params["source_reason"] else ""
    return f"{params['source']}{reason}, {params['treatment']}"


def describe_factors(params: Mapping[str, Any]) -> str:
    """Say how many hidden factors were removed, and from what; nothing if there were none."""
    counts = params["n_factors"]
    if not any(counts):
        return ""
    amount = f"{max(counts)}" if min(counts) == max(counts) else f"{min(counts)} to {max(counts)}"
    each = " in each group" * (len(counts) > 1)
    if not params["factors_in_edges"]:
        return f"{amount} removed{each}"
    return f"{amount}{each}, which tests leave out but the choice of edges and their weights include"


def _columns(rows: Sequence[tuple], kind: Any) -> dict[str, np.ndarray]:
    typed = enumerate(zip(kind._fields, _COLUMN_TYPES[kind], strict=True))
    return {name: np.array([row[at] for row in rows], dtype) for at, (name, dtype) in typed}


def _rows(columns: Mapping[str, Any], kind: Any) -> list[Any]:
    return [kind(*row) for row in zip(*(np.asarray(columns[name]).tolist() for name in kind._fields), strict=True)]
