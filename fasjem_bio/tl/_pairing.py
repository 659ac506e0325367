"""Pair a result with cells. Their groups and genes may have been renamed since the fit, and their values moved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils.annotations import check_anndata, column, gene_names, row_names
from .._utils.messages import listing, warn
from ..cells.grouping import Grouping
from ..cells.obs import Obs
from ..cells.search import matrix_like_fit
from ..cells.selection import Selection
from ..cells.studies import sign_of_cells_in
from ..core.constants import DETECTING_CELLS
from ..genes.index import GeneIndex
from ..results import Networks, storage

#: So many of a group's cells stand for it. A later part of the group is recognised from a few percent on.
_SKETCHED_CELLS = 256


def sketch(obs_names: pd.Index, grouping: Grouping) -> np.ndarray:
    """Give each group the least hashes of its cells' names, padded with the largest number."""
    hashes = _hashes(obs_names)
    sketches = np.full((len(grouping.names), _SKETCHED_CELLS), np.iinfo(np.uint64).max, np.uint64)
    for row, cells in zip(sketches, grouping.members, strict=True):
        least = np.sort(hashes[cells])[:_SKETCHED_CELLS]
        row[: len(least)] = least
    return sketches


def _hashes(obs_names: pd.Index) -> np.ndarray:
    return pd.util.hash_array(obs_names.astype(str).to_numpy(object), categorize=False)


def pair(
    adata: AnnData, net: Networks, groups: Sequence[str], sample: Any = "auto"
) -> tuple[Selection, Obs, pd.DataFrame]:
    """Give what reads these groups as the fit did, and its genes as :func:`genes_in` does. Say what is gone."""
    check_anndata(adata)
    params, as_fitted = net.params, isinstance(sample, str) and sample == "auto"
    automatic, depth = params["automatic"], params["depth"]
    selection = Selection(
        **{name: params[name] for name in ("groupby", "min_cells", "covariates", "gene_symbols", "n_windows")},
        sample=params["sample"] if as_fitted and "sample" not in automatic else sample,
        technical="auto" if "technical" in automatic else None,
        spatial="auto" if "spatial" in automatic and params["spatial"] not in adata.obsm else params["spatial"],
        depth="auto" if "depth" in automatic and depth not in adata.obs.columns else depth,
        # Values that were taken as they are by choice are recognised again.
        transform="auto" if params["transform"] == "none" and params["values"] != "as given" else params["transform"],
        exclude=None,
    )
    pools, same_cells = _pools(adata, net, selection, groups)
    selection = replace(selection, groups=None if params["groupby"] is None else pools)
    obs = Obs.read(adata, selection)
    decided = [*params["sample"], *params["technical"], *params["trimmed_by"]]
    if same_cells and as_fitted and {*decided} <= {*obs.samples.columns, *obs.quality.measures}:
        obs = replace(obs, settled=[*params["sample"], *params["technical"]])
        obs = obs.trimmed(params["trimmed_by"], selection.min_cells)
    matrix = matrix_like_fit(adata, params, obs.grouping.cells, lambda names: len(genes_in(net, adata, names)))
    genes = genes_in(net, adata, matrix.var_names)
    known = net._all_genes()
    if same_cells and len(lost := known.index[known["expressed"] & ~known.index.isin(genes.index)]):
        warn(f"{matrix.name} lacks {len(lost):,} genes that the fit had, such as {listing(lost, 4)}.")
    return replace(selection, layer=matrix.layer, use_raw=matrix.is_raw), obs, genes


def rows_are_samples(adata: AnnData, net: Networks) -> bool:
    """Whether the rows of the fit are bulk samples or pseudobulks, as :func:`fasjem_bio.compare` would find."""
    return not sign_of_cells_in(adata, pair(adata, net, net.groups)[0], "auto", [])


def genes_in(net: Networks, adata: AnnData, names: pd.Index) -> pd.DataFrame:
    """List the fit's genes that are among these names of `adata`, by label, each with that name as its ``id``."""
    genes, var_names, names = net._all_genes(), gene_names(adata), names.astype(str)
    at_fit = pd.Index(genes["id_at_fit"], dtype=object)

    def following(former: pd.Index) -> np.ndarray:
        """Rename by what each gene of ``var`` was called before."""
        now = pd.Series(var_names.to_numpy(object), former)
        return now[~former.duplicated()].reindex(at_fit).to_numpy(object)

    namings = [genes["id"].to_numpy(object), at_fit.to_numpy(object)]
    if (former := storage.names_at_fit(adata, net)) is not None:
        namings.insert(0, following(former))
    elif not at_fit.isin(names).all():
        texts = (column(adata.var, name, "var") for name in adata.var.columns if isinstance(name, str))
        namings += [following(pd.Index(each.astype(str), dtype=object)) for each in texts if each.dtype.kind == "O"]
        namings.append(np.append(names.to_numpy(object), "")[GeneIndex(names).find(at_fit)])
    ids = max(namings, key=lambda each: pd.Index(each, dtype=object).isin(names).sum())
    symbols = np.where(genes["symbol"] == genes["id"], ids, genes["symbol"])
    return genes.assign(id=ids, symbol=symbols)[pd.Index(ids, dtype=object).isin(names)]


def completed(found: pd.DataFrame, net: Networks) -> pd.DataFrame:
    """Add the fit's other genes to those that were found, since their symbols may still match."""
    return pd.concat([found, net._all_genes().drop(found.index)])


def _pools(adata: AnnData, net: Networks, selection: Selection, groups: Sequence[str]) -> tuple[dict[str, list], bool]:
    """Give the labels of each group: those that its cells have now, or else its own. Says if all were the former."""
    now, params = Grouping.labelled(adata, selection), net.params
    at_fit = dict(zip(params["pooled_labels"], params["pooled_into"], strict=True))
    by_name = {label: at_fit.get(label, None if at_fit else label) for label in now.names}
    by_cells = _by_cells(adata, net, now)
    owners = {label: name for label, name in by_name.items() if name not in by_cells.values()} | by_cells
    # A part of a group that is too small to be recognised keeps its name.
    owners |= {label: name for label, name in by_name.items() if label in at_fit and label not in by_cells}
    pools = {name: [label for label, owner in owners.items() if owner == name] for name in groups}
    if not any(pools.values()):
        raise ValueError(
            f"adata has none of the fit's groups, such as {listing(groups, 4)}; it has {listing(now.names, 4)}. "
            "Restore those labels, or run infer again."
        )
    lost, known = [name for name in groups if not pools[name]], [*net.groups, *params["left_out_groups"]]
    strangers = any(owners.get(label) not in known for label in now.names)
    if lost and (by_cells or strangers):
        warn(f"No label of adata holds just the cells of the fit's groups {listing(lost)}, so they are left out.")
    if by_cells and (mixed := [name for name in groups if pools[name] and name not in by_cells.values()]):
        warn(f"The labels of {listing(mixed)} now hold cells that those groups did not have in the fit.")
    same_cells = bool(by_cells) and not lost and not mixed
    return {name: labels for name, labels in pools.items() if labels}, same_cells


def _by_cells(adata: AnnData, net: Networks, now: Grouping) -> dict[str, str]:
    """Give the fit's group of each label whose cells were all in that one group."""
    found, hashes = {}, _hashes(row_names(adata.obs))
    for label, cells in zip(now.names, now.members, strict=True):
        ours = np.sort(hashes[cells])
        for name, theirs in zip(net.groups, net._diagnostics.sketches, strict=True):
            comparable = ours[: np.searchsorted(ours, theirs[-1], side="right")]
            if len(comparable) >= min(len(ours), DETECTING_CELLS // 2) and np.isin(comparable, theirs).all():
                found[label] = name
    return found
