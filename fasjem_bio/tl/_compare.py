"""Compare conditions: a network that is blind to them, each pair's weight in each sample, and tests by sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._utils.annotations import check_anndata, check_gene_names
from .._utils.arguments import as_list
from .._utils.messages import logger, warn
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..cells.studies import Studies
from ..cells.testable import Testable
from ..compute.backends import Device
from ..core.settings import Method
from ..genes.names import named_genes
from ..results.comparison import Comparison
from ..results.comparison_storage import check_writable, store
from ._changes import find_changes
from ._common import as_networks, fit_and_warn, read_options
from ._hypotheses import Hypotheses

_MOST_NAMED = 8


def compare(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    condition: str | Sequence[str],
    sample: str = "auto",
    reference: object = None,
    paired: str | None = "auto",
    interaction: str | None = None,
    covariates: Sequence[str] | str | None = None,
    modules: Any = None,
    pairs: Any = None,
    key_added: str = "fasjem_comparison",
    inplace: bool = True,
    groups: Sequence[object] | Mapping[str, object] | str | None = None,
    min_cells: int = 20,
    technical: Literal["auto"] | None = "auto",
    spatial: str | None = "auto",
    layer: str | None = None,
    use_raw: bool | None = None,
    depth: str | None = "auto",
    transform: Transform = "auto",
    n_windows: int | None = None,
    n_top_genes: int | None = 2000,
    mask_var: str | ArrayLike | None = None,
    include: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    exclude: str | Sequence[str] | None = "auto",
    method: Method = "joint",
    v: float | None = None,
    fdr: float | None = 0.05,
    n_edges: int | None = None,
    lam: float | None = None,
    n_factors: int | Literal["auto"] = "auto",
    prior: Any = None,
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Test, in each group of cells, which programmes a condition turns up or down, and which links it changes.

    The donors are the replicates, so a difference must stand out from the variation between them. With counts or
    log-normalised cells, a link is the covariance of two genes' relative expression, which neither depth nor a change
    of their means can move. For other values it is their partial correlation. Where each row is a bulk sample or a
    pseudobulk, it is their correlation across the samples.

    Parameters
    ----------
    adata
        As in :func:`fasjem_bio.infer`.
    groupby
        The column of ``obs`` with the cell types, or a list of columns. None takes all cells as one group, ``"all"``.
    condition
        The column with each sample's condition. Numbers with more than two values, such as age, are tested as a trend,
        unless `reference` is given. A list tests each of its traits, with one correction over all.
    sample
        The column with the samples; by default the one that ``obs`` makes plain, the guides of a screen, or the rows
        if they are no single cells. Several samples from one donor in one condition count as one.
    reference
        The level that each other level is compared with; by default the first category or, in a screen, the control.
        A mapping such as ``{"visit": "before", "response": "no"}`` gives those of several columns.
    paired
        The column, such as donor, that links samples across conditions. ``"auto"`` takes the donors if nearly all of
        them have several conditions, and None never pairs.
    interaction
        A column with levels of the donors, such as their response or genotype. The tables then test whether the effect
        of the condition differs between its reference and each other level, and give both effects beside that.
    covariates
        Columns of ``obs``. Those that vary within samples are regressed out of the cells; the others enter the test.
        Batches that the design can bear join them unasked, unless ``technical=None``.
    modules
        Your own sets of genes, as in :func:`fasjem_bio.membership`, in place of the network's modules.
    pairs
        Your own pairs, in place of the network's: a table or a file with two columns of genes, or a list of pairs.
        Only what you give is tested and corrected for. Its genes need not be variable, nor joined by an edge.
    key_added, inplace
        Whether, and where in ``adata.uns``, to store the result for :func:`fasjem_bio.get.comparison`.
    groups, min_cells, technical, spatial, layer, use_raw, depth, transform, n_windows
        As in :func:`fasjem_bio.infer`.
    n_top_genes, mask_var, include, gene_symbols, exclude, method, v, fdr, n_edges, lam, n_factors, prior
        As in :func:`fasjem_bio.infer`, to choose the pairs to test. `fdr` is also that of the tests.
    device, memory, n_jobs, dtype, progress
        As in :func:`fasjem_bio.infer`.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        Before the fit, if single cells have no samples, a level has one sample, a sample is in two conditions, a
        covariate is confounded with the condition, or the design cannot show an interaction.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.donors(n_genes=60, n_donors=[8, 8], n_changed=3)
    >>> change = fb.compare(adata, "cell_type", condition="condition", sample="sample", reference="control")
    >>> bool(change.edges()["significant"].iloc[0])
    True
    """
    selection, model, resources = read_options(locals(), sample="auto", covariates=None)
    if model.fdr is None:
        raise ValueError("compare is a test, so it needs a false discovery rate. Leave fdr unset, or give a number.")
    check_anndata(adata)
    check_gene_names(adata)
    if inplace:
        check_writable(adata, key_added)
    design = {"condition": condition, "interaction": interaction, "sample": sample, "paired": paired}
    studies = Studies.read(adata, selection, design | {"reference": reference, "covariates": covariates})
    obs = studies.obs
    testable = Testable.of(studies, obs.grouping.names, obs.grouping.members)
    asked = Hypotheses.read(named_genes(adata, selection.gene_symbols), modules, pairs)
    selection = replace(studies.selection, include=[*as_list(selection.include), *asked.gene_ids])
    of_tests = studies.covariates(adata, with_samples=bool(studies.sign_of_cells))
    # In a screen the programmes show between the levels, so the network has only the samples that infer would find.
    of_fit = studies.covariates(adata, with_samples=False) if any(each.is_screen for each in studies.each) else of_tests
    obs = replace(obs, grouping=testable.cells_of_network(studies, of_fit), covariates=of_fit)
    with open_cells(adata, selection, model, resources, obs) as reader:
        # What depends on one sample is the very thing that the comparison tests.
        dataset, fitted = fit_and_warn(Dataset.of_chosen_genes(reader, model), model, by_sample=False)
        net = as_networks(dataset, fitted, model, differences=False)
        result, untested = find_changes(dataset, fitted, net, studies, asked, of_tests, testable)
    for line in studies.decisions:
        logger.info("%s", line)
    lines = [
        f"{result.groups[k]!r} ({result._reasons[k, level]})" for k, level in zip(*untested.nonzero(), strict=True)
    ]
    if lines := list(dict.fromkeys(lines)):
        more = f"; and {len(lines) - _MOST_NAMED:,} more, in untested()" * (len(lines) > _MOST_NAMED)
        warn(f"Not tested: {'; '.join(lines[:_MOST_NAMED])}{more}.")
    if inplace:
        store(adata, result, key_added)
    return result
