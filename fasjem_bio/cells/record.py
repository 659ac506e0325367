"""What was asked for and what was decided about the input, for the parameters of a result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .._utils.annotations import group_colors
from .._utils.arguments import as_list
from .dataset import Dataset
from .grouping import pooled_labels
from .obs import TRIMMED


def describe_input(dataset: Dataset) -> dict[str, Any]:
    """Give entries that h5ad and zarr can hold."""
    reader, obs, adjustment, values = dataset.reader, dataset.obs, dataset.adjustment, dataset.cells.preprocessing
    selection, pool, matrix, grouping = reader.selection, reader.pool, reader.chunks.matrix, reader.obs.grouping
    pools = pooled_labels(selection.groups) if isinstance(selection.groups, Mapping) else {}
    automatic = {
        "sample": selection.finds_samples,
        "depth": selection.depth == "auto",
        "technical": selection.technical,
        "spatial": selection.spatial == "auto",
    }
    return {
        "groupby": selection.groupby,
        "pooled_labels": list(pools),
        "pooled_into": list(pools.values()),
        "automatic": [name for name, each in automatic.items() if each],
        "min_cells": selection.min_cells,
        "n_windows": selection.n_windows,
        "window_times": []
        if grouping.times is None
        else [grouping.times[each].mean().item() for each in grouping.members],
        "covariates": as_list(selection.covariates),
        "layer": matrix.layer,
        "use_raw": matrix.is_raw,
        "source": matrix.name,
        "source_reason": matrix.reason,
        "depth": reader.depth_column,
        "values": values.kind,
        "n_top_genes": selection.n_top_genes if selection.mask_var is None else None,
        "mask_var": selection.mask_var if isinstance(selection.mask_var, str | None) else "given as an array",
        "gene_symbols": selection.gene_symbols,
        "included_genes": pool.symbols[pool.included].tolist(),
        "prior": None if selection.prior is None else selection.prior.name,
        "excluded_genes": pool.excluded,
        "incomplete_genes": pool.symbols[reader.filling.blank.all(axis=0)].tolist() if reader.filling else [],
        "left_out_groups": list(grouping.left_out),
        "left_out_sizes": list(grouping.left_out.values()),
        "n_unlabelled_cells": grouping.n_unlabelled,
        "n_empty_cells": grouping.n_empty,
        "n_repeated_cells": dataset.cells.n_repeated,
        "other_feature_types": list(pool.set_aside),
        "n_other_features": sum(pool.set_aside.values()),
        "group_colors": group_colors(reader.adata, selection.groupby, grouping.names),
        "transform": values.transform,
        "treatment": values.describe(),
        "categorical_covariates": list(obs.covariates.factors),
        "covariate_readings": obs.covariates.describe(obs.grouping.cells),
        "sample": adjustment.samples,
        "technical": adjustment.measures,
        "spatial": obs.tissue.key if obs.tissue else None,
        "section_columns": obs.tissue.columns if obs.tissue else [],
        "local_means": dataset.cells.local,
        "n_doublets": obs.left_out.get("doublets", (0, []))[0],
        "trimmed_by": obs.left_out.get(TRIMMED, (0, []))[1],
        "decisions": dataset.decisions,
    }
