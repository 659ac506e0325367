"""Store a result in an AnnData and restore it. ``docs/stored-format.md`` describes the format."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._utils.annotations import gene_names
from ..core.edges import Estimate
from ..core.programmes.correlates import Correlates
from ..core.testing.significance import Tests
from ..genes.labels import Genes
from .diagnostics import Diagnostics
from .records import Kind, check_key, pack_params, unpack_params
from .result import Networks
from .upgrades import upgraded_result

RESULT = Kind("result", "format_version", 6, "infer", upgraded_result)


def check_writable(adata: AnnData, key: str) -> None:
    """Raise now, before any work, if the result could not be stored under this key."""
    check_key(adata, key)
    marker = adata.varm.get(key)
    ours = RESULT.is_record(adata.uns.get(key)) or (
        key not in adata.uns and np.shape(marker)[1:] in ((1,), (2,)) and marker.dtype == np.int32
    )
    taken = [key] * (key in adata.uns or marker is not None) + _matrix_keys(adata, key)
    taken += [f"{key}_others"] * (f"{key}_others" in adata.varm)
    if taken and not ours:
        raise ValueError(f"adata already holds something else under {taken[0]!r}. Choose another key_added.")


def store(adata: AnnData, net: Networks, key: str) -> None:
    """Replace any earlier result under the key. Everything is built before `adata` is touched."""
    genes, estimate = net._genes, net._estimate
    var_index = gene_names(adata).get_indexer(genes.ids)
    in_var = var_index >= 0  # False for a gene that only raw has.
    model_index = np.full((adata.n_vars, 1), -1, np.int32)
    model_index[var_index[in_var], 0] = np.flatnonzero(in_var)
    other_index = pd.Index(net._diagnostics.unchosen_ids, dtype=object).get_indexer(gene_names(adata))
    aligned = estimate.take(in_var[estimate.first] & in_var[estimate.second])
    aligned = replace(aligned, first=var_index[aligned.first], second=var_index[aligned.second])
    matrices: dict[str, sparse.csr_matrix] = {
        f"{key}_{k}": aligned.adjacency(k, adata.n_vars) for k in range(len(net.groups))
    }
    record = {
        RESULT.version_entry: RESULT.version,
        "groups": np.array(net.groups, object),
        "varp_keys": np.array(list(matrices), object),
        **pack_params(net.params),
        "genes": {
            "labels": genes.labels.copy(),
            "ids": genes.ids.copy(),
            "symbols": genes.symbols.copy(),
            "in_var": in_var,
        },
        "pairs": _arrays(estimate),
        "correlates": _arrays(net._correlates),
        **net._diagnostics.as_arrays(),
        **({"tests": _arrays(estimate.tests)} if estimate.tests else {}),
    }
    adata.varm[key] = model_index  # This turns a view into an AnnData of its own, so it comes first.
    adata.varm[f"{key}_others"] = other_index.astype(np.int32)[:, None]
    for name in _matrix_keys(adata, key):
        del adata.varp[name]
    adata.varp.update(matrices)
    adata.uns[key] = record


def restore(adata: AnnData, key: str) -> Networks:
    """Rebuild the result for the genes that `adata` has now."""
    with RESULT.opened(adata, key) as record:
        tests = Tests(**_arrays_from(record["tests"], Tests)) if "tests" in record else None
        estimate = Estimate(**_arrays_from(record["pairs"], Estimate), tests=tests)
        genes = _current_genes(adata, key, record["genes"])
        diagnostics = Diagnostics.from_arrays(record)
        params, at_fit = unpack_params(record), _ids_at_fit(record)
        ids, places = at_fit[len(genes.ids) :].copy(), _places(adata, key, record) - len(genes.ids)
        ids[places[places >= 0]] = gene_names(adata)[places >= 0]
        if pd.Index([*genes.ids, *ids]).is_unique:  # Those that were known by their var_names follow, too.
            symbols = np.where(diagnostics.unchosen == diagnostics.unchosen_ids, ids, diagnostics.unchosen)
            renamed = dict(zip(diagnostics.unchosen, symbols, strict=True))
            params["excluded_genes"] = [renamed.get(name, name) for name in params["excluded_genes"]]
            diagnostics = replace(diagnostics, unchosen=symbols, unchosen_ids=ids)
        genes = replace(genes, ids_at_fit=at_fit)
        correlates = Correlates(**_arrays_from(record["correlates"], Correlates))
        return Networks(estimate, correlates, genes, list(map(str, record["groups"])), params, diagnostics)


def names_at_fit(adata: AnnData, net: Networks) -> pd.Index | None:
    """Give the name that each gene of `adata` had at this fit, or an empty one, if `adata` holds a fit of its genes."""
    ours = net._all_genes()["id_at_fit"].to_numpy(object)
    for key in (key for key, value in adata.uns.items() if RESULT.is_record(value) and key in adata.varm):
        with RESULT.opened(adata, key) as record:
            if np.array_equal(_ids_at_fit(record), ours):
                return pd.Index(np.append(ours, "")[_places(adata, key, record)], dtype=object)
    return None


def _ids_at_fit(record: Mapping[str, Any]) -> np.ndarray:
    return np.array([*map(str, record["genes"]["ids"]), *map(str, record["unchosen_ids"])], object)


def _places(adata: AnnData, key: str, record: Mapping[str, Any]) -> np.ndarray:
    """Give each gene's place among the model's genes followed by the unchosen ones, or -1."""
    by_name = pd.Index(_ids_at_fit(record)).get_indexer(gene_names(adata))
    if key not in adata.varm:
        return by_name
    n_modelled = len(record["genes"]["ids"])
    stored = [np.asarray(adata.varm[name]) for name in (key, f"{key}_others") if name in adata.varm]
    # The others' places may be a second column, an entry of their own, or missing, in which case their names tell.
    inside, outside = np.column_stack([*stored, by_name - n_modelled])[:, :2].astype(np.int64).T
    return np.where(inside >= 0, inside, np.where(outside >= 0, outside + n_modelled, -1))


def _matrix_keys(adata: AnnData, key: str) -> list[str]:
    return [name for name in adata.varp if re.fullmatch(rf"{re.escape(key)}_\d+", name)]


def _arrays(table: Estimate | Tests | Correlates) -> dict[str, np.ndarray]:
    return {name: values.copy() for name, values in vars(table).items() if isinstance(values, np.ndarray)}


def _arrays_from(stored: Mapping[str, Any], kind: type) -> dict[str, Any]:
    needed = [field.name for field in fields(kind) if field.default is MISSING and field.name != "tests"]
    return {name: np.array(stored[name]) for name in {*needed, *stored}}


def _current_genes(adata: AnnData, key: str, stored: Mapping[str, Any]) -> Genes:
    labels, ids, symbols = (
        np.array([str(each) for each in stored[name]], object) for name in ("labels", "ids", "symbols")
    )
    if key in adata.varm:
        model_index = np.asarray(adata.varm[key])[:, 0].astype(np.int64)
    else:
        model_index = pd.Index(ids).get_indexer(gene_names(adata))
    present = (model_index >= 0) & ~pd.Index(model_index).duplicated()
    shown, names = model_index[present], gene_names(adata)[present].to_numpy(object)

    # Genes that were reported under their var_names follow when those are changed.
    renamed = labels.copy()
    renamed[shown] = np.where(labels[shown] == ids[shown], names, labels[shown])
    raw_only = np.flatnonzero(~np.asarray(stored["in_var"], bool))
    everything = np.concatenate([shown, raw_only])
    if pd.Index(renamed[everything]).is_unique:
        symbols, labels = np.where(renamed != labels, renamed, symbols), renamed
    ids[shown] = names
    return Genes(labels, ids, symbols, np.sort(everything) if len(raw_only) else shown)
