"""Say what came in, and what was decided about it for the user."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from .._utils.arguments import as_list
from .._utils.messages import in_a_row, many
from ..results.diagnostics import describe_factors, describe_values
from .contents import Contents

#: How the lines of ``params["decisions"]`` begin. All others are about samples.
_OPENINGS = {
    "Doublets": r"Left out \S+ (doublets|cells with the highest)|Regressed out",
    "Places": r"Took the cells|Silenced|Tested the edges",
    "Gene names": r"Translated",
}


def grouping(params: Mapping[str, Any]) -> str:
    """Name the columns of the groups."""
    return " and ".join(as_list(params["groupby"]))


def extent(contents: Contents) -> str:
    """Count the rows and their groups."""
    sizes = contents.net.params["n_cells"]
    return many(sum(sizes), contents.row_noun) + f" in {len(sizes):,} groups" * (len(sizes) > 1)


def losses(contents: Contents) -> Iterator[str]:
    """Say which groups and rows could not be used."""
    noun, params = contents.row_noun, contents.net.params
    sizes = zip(params["left_out_groups"], params["left_out_sizes"], strict=True)
    if small := [f"{name} ({size})" for name, size in sizes]:
        yield f"Groups of under {params['min_cells']} {noun}s were left out: {in_a_row(small, 8)}."
    for key, what in (("n_unlabelled_cells", "label"), ("n_empty_cells", "counts")):
        if count := params[key]:
            yield f"{many(count, noun)} with no {what} {'was' if count == 1 else 'were'} left out."


def by_topic(contents: Contents) -> dict[str, str]:
    """Give each topic its decisions or, where nothing was done, what that leaves in the result."""
    params, change = contents.net.params, contents.comparison
    lines: dict[str, list[str]] = {topic: [] for topic in ("Samples", "Values and depth", *_OPENINGS)}
    for line in dict.fromkeys([*params["decisions"], *(change.params["decisions"] if change else ())]):
        topic = next((topic for topic, opening in _OPENINGS.items() if re.match(opening, line)), "Samples")
        mark = " in the comparison" * (line not in params["decisions"] and topic != "Samples")
        lines[topic].append(f"{line.replace(' in obs', '')}{mark}.")
    if params["covariates"]:
        lines["Covariates"] = [f"Regressed out {'; '.join(params['covariate_readings'])}."]
    if not params["sample"]:
        lines["Samples"].insert(0, _no_samples(contents))
    lines["Values and depth"] = [f"Read {describe_values(params)}."]
    lines["Values and depth"] += ["No depth was removed."] * ("regressed out" not in params["treatment"])
    if contents.row_noun != "sample":
        if not params["n_doublets"] and not params["trimmed_by"]:
            asked = "technical" not in params["automatic"]
            reason = ", as you asked." if asked else ". Doublets that obs does not mark stay in."
            lines["Doublets"].insert(0, f"None were left out{reason}")
        lines["Places"] = lines["Places"] or ["No coordinates were used."]
    if factors := describe_factors(params):
        lines["Hidden factors"] = [f"{factors}."]
    return {topic: " ".join(each) for topic, each in lines.items() if each}


def _no_samples(contents: Contents) -> str:
    if contents.net.params["categorical_covariates"]:
        return "None were allowed for beyond the covariates."
    if "sample" not in contents.net.params["automatic"]:
        return "None were allowed for in the network, as you asked."
    if contents.row_noun == "sample":
        return "No batches were allowed for in the network."
    return "None were allowed for in the network. A column with an unusual name can be given as sample=."
