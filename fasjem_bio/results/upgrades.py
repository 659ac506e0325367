"""Bring what earlier releases stored to the newest format, once, on loading. No other file knows of versions.

Entries are filled in by whether they are there, since formats gained optional ones between their versions.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from .._utils.messages import warn
from ..core.caveats import Caveat
from ..core.checks import Check
from ..core.conditions.errors import GeneTests
from ..core.constants import STRIKING_Z
from .diagnostics import Loading


def upgraded_result(record: dict[str, Any]) -> dict[str, Any]:
    """Fill in the record of a result. What an older fit did not measure is NaN."""
    params, weight, n_genes = _params(record), np.asarray(record["pairs"]["weight"]), len(record["genes"]["ids"])
    n_groups = len(record["groups"])
    absent: dict[str, Any] = {
        "checks": dict.fromkeys(Check._fields, ()),
        "factors": dict.fromkeys(Loading._fields, ()),
        "abundance": np.full((n_groups, n_genes), np.nan, np.float32),
        "unchosen": np.empty(0, object),
        "sketches": np.zeros((n_groups, 1), np.uint64),  # Which no cells match.
    }
    record = absent | record
    if "unchosen_ids" not in record:
        n_others, levels = len(record["unchosen"]), np.nan_to_num(params["n_cells"] @ np.asarray(record["abundance"]))
        record["unchosen_ids"] = np.array([f"unknown id {number}" for number in range(n_others)], object)
        record["levels"] = np.append(levels, np.full(n_others, np.nan))
        record["expressed"] = np.ones(n_genes + n_others, bool)
    pairs = {"plain": np.full(weight.shape, np.nan), "caveats": np.zeros(weight.shape, np.uint8)} | record["pairs"]
    if tests := record.get("tests"):  # No edge was lent, and two groups with an edge shared it.
        record["tests"] = {"own_qvalue": tests["qvalue"], "shared_qvalue": np.zeros(len(weight))} | tests
        if len(set(np.asarray(params.get("sample_sets", ())).tolist())) > 1:
            warn(
                "The groups of this result are made of different samples, but it was stored when cells were the "
                "replicates, so samples that merely vary will pass as differences between groups. Run infer again."
            )
    params = {"n_solved_genes": n_genes} | params
    return {"correlates": _edges_as_correlates(pairs)} | record | {"params": params, "pairs": pairs}


def _edges_as_correlates(stored: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Let the positive edges stand in for the correlations that were not stored. A group shows those that it has."""
    pairs = {name: np.asarray(values) for name, values in stored.items()}
    shared_reads = pairs.get("shared_reads", np.zeros(len(pairs["first"]), bool))
    links = {
        "first": pairs["first"],
        "second": pairs["second"],
        "weight": pairs["pooled_score"] + 1e-6,
        "plain": pairs["plain"],
        "z": STRIKING_Z * (pairs["weight"] > 0),
        "caveats": pairs["caveats"] | (shared_reads[:, None] * int(Caveat.SHARED_READS)).astype(np.uint8),
    }
    return {name: values[pairs["pooled_weight"] > 0] for name, values in links.items()}


def upgraded_comparison(record: dict[str, Any]) -> dict[str, Any]:
    """Fill in the record of a comparison."""
    absent = {
        "tested_quantity": "correlation",
        "activity_in_log2": False,
        "rows_are_samples": False,
        "interaction": None,
    }
    record = record | {"params": absent | _params(record)}
    if "of_activity" not in record:
        warn("This comparison predates the tests of activities and genes, which stay empty. Run compare again.")
        for name in ("of_pairs", "of_modules"):  # The correlations themselves were tested.
            old = record[name]
            effect = np.arctanh(old["weight"]) - np.arctanh(old["weight_reference"])
            record[name] = old | {
                "effect": effect,
                "detectable": effect * np.nan,
                "values": np.arctanh(old["by_sample"]),
            }
        pairs = record["pairs"]
        record["pairs"] = pairs | {
            "reason": [""] * len(pairs["source"]),
            "column_order": [*pairs["column_order"], "reason"],
        }
        members = pd.DataFrame({name: record["members"][name] for name in ("module", "name")})
        about = members.groupby("module", as_index=False).agg(name=("name", "first"), n_genes=("name", "size"))
        record["about"] = {"column_order": about.columns, **about}
        record["of_activity"] = {name: np.empty(0) for name in record["of_modules"]}
        record["of_genes"] = {field.name: np.empty(0, np.int64) for field in fields(GeneTests)}
    for name in ("of_pairs", "of_modules", "of_activity"):
        record[name] = (
            dict.fromkeys(("coupling", "baseline"), np.full(len(record[name]["pvalue"]), np.nan)) | record[name]
        )
    return record | _one_trait(record) | {"expression": np.empty(0, np.float32)}


def _one_trait(record: Mapping[str, Any]) -> dict[str, Any]:
    """Describe the effects and the samples of a comparison that could have only one condition."""
    params, levels = record["params"], np.array(record["levels"], object)
    trait, reference, paired = (str(params.get(name, "")) for name in ("condition", "reference", "paired"))
    effects = pd.DataFrame({"value": levels if reference else "", "within": "", "trait": trait, "level": levels})
    effects = effects.assign(reference=reference, within_reference="", paired=paired)
    samples = pd.DataFrame({name: np.array(record["samples"][name]) for name in ("sample", "condition", "paired")})
    samples = samples.assign(number=np.nan, interaction="", trait=trait, place=np.arange(len(samples)))
    if not reference:
        samples = samples.assign(number=samples["condition"], condition="")
    return {name: {"column_order": each.columns, **each} for name, each in (("effects", effects), ("samples", samples))}


def _params(record: Mapping[str, Any]) -> dict[str, Any]:
    """Give later settings the values that describe what an older fit did."""
    stored = record["params"]
    n_groups, layer = len(stored["n_cells"]), stored.get("layer")
    lists = (
        "pooled_labels pooled_into window_times included_genes incomplete_genes sample technical trimmed_by decisions"
    )
    return {
        **{name: [] for name in (*lists.split(), "other_feature_types", "section_columns")},
        **dict.fromkeys(("n_windows", "depth", "prior", "sample_column", "spatial")),
        **dict.fromkeys(("n_repeated_cells", "n_other_features", "n_doublets"), 0),
        "automatic": ["sample", "depth", "technical", "spatial"],
        "local_means": False,
        "source": "adata.raw.X" if stored.get("use_raw") else f"adata.layers[{layer!r}]" if layer else "adata.X",
        "source_reason": "",
        "covariate_readings": stored["covariates"],
        "n_factors": [0] * n_groups,
        "modules_from": "edges",
        "factor_choice": "given",
        "factors_in_edges": False,
        "tests_withheld": [""] * n_groups,
    } | stored
