"""The call that most users make."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from anndata import AnnData
from numpy.typing import ArrayLike, DTypeLike

from .._utils.annotations import check_anndata, check_gene_names
from ..cells.dataset import Dataset
from ..cells.reader import open_cells
from ..cells.selection import Transform
from ..compute.backends import Device
from ..core.settings import Method, Norm, Solver
from ..results import Networks, storage
from ._common import as_networks, fit_and_warn, read_options


def infer(
    adata: AnnData,
    groupby: str | Sequence[str] | None = None,
    *,
    groups: Sequence[object] | Mapping[str, object] | str | None = None,
    min_cells: int = 20,
    sample: str | Sequence[str] | None = "auto",
    covariates: Sequence[str] | str | None = None,
    technical: Literal["auto"] | None = "auto",
    spatial: str | None = "auto",
    layer: str | None = None,
    use_raw: bool | None = None,
    depth: str | None = "auto",
    transform: Transform = "auto",
    n_top_genes: int | None = 2000,
    mask_var: str | ArrayLike | None = None,
    include: str | Sequence[str] | None = None,
    gene_symbols: str | None = None,
    exclude: str | Sequence[str] | None = "auto",
    method: Method = "joint",
    norm: Norm = "group2",
    epsilon: float = 1.0,
    v: float | None = None,
    solver: Solver = "exact",
    fdr: float | None = 0.05,
    n_edges: int | None = None,
    lam: float | None = None,
    n_factors: int | Literal["auto"] = "auto",
    prior: Any = None,
    n_windows: int | None = None,
    device: Device = "auto",
    memory: int | str | None = None,
    n_jobs: int | None = None,
    dtype: DTypeLike | None = None,
    progress: bool | None = None,
    key_added: str = "fasjem",
    inplace: bool = True,
) -> Networks:
    """Estimate a sparse gene network for each group of cells, jointly.

    Parameters
    ----------
    adata
        Cells by genes: dense or sparse; in memory, on disk, on a GPU or in Dask. The matrix is never changed.
    groupby
        The column of ``obs`` that holds the groups, such as cell types; or a list of columns, whose combinations
        are the groups and are named like ``"B_stim"``. A continuous column, such as a pseudotime, is cut into
        ordered windows of cells, for :meth:`Networks.trends`. None takes all cells as one group, ``"all"``.
    groups
        Use only these groups. A mapping such as ``{"T": ["CD4 T", "CD8 T"], "B": "B"}`` pools labels under new names.
    min_cells
        Smaller groups, and any with under four cells, are left out with a warning.
    sample
        The column or columns of ``obs`` that tell samples apart, each of which gets its own means. ``"auto"`` finds
        the donors, samples, batches and conditions that shift genes; in bulk rows, only the batches. None takes none.
    covariates
        Further columns of ``obs`` to regress out within each group. Text is read as levels, and so are numbers that
        look like labels, such as batches 1 to 8; other numbers are slopes. The result says which.
    technical
        ``"auto"`` leaves out the cells that ``obs`` calls or scores as doublets, and allows for its contamination and
        mitochondrial share where they make edges. None only checks for those.
    spatial
        The entry of ``obsm`` with two or three coordinates. ``"auto"`` finds ``"spatial"``, and None uses none. Edges
        are then tested given each gene's local mean, and genes that a group has only from its neighbours are silent.
    layer, use_raw
        Read just this layer, ``adata.raw`` (True) or ``adata.X`` (False). By default ``adata.X`` is read if it holds
        counts or they can be restored from it. Otherwise the best layer or ``raw`` is, with a line that says why.
    depth
        The column of ``obs`` with each cell's total count, for a matrix that lacks some genes. ``"auto"`` looks for
        one, and None does not.
    transform
        ``"auto"`` recognises the values and treats them accordingly. ``"pearson"`` takes residuals of counts, ``"log"``
        logarithms and ``"rank"`` normal scores; ``"none"`` uses the values of ``adata.X`` as they are.
    n_top_genes
        How many of the genes that vary most within groups to use; None for all. Over 4,000 genes are screened, unless
        FASJEM chooses the edges: the 2,000 most variable and those with a partner are solved, and the q-values count
        all pairs.
    mask_var
        A boolean column of ``var``, such as ``"highly_variable"``, or a boolean array, to choose the genes.
    include
        Genes that join the chosen ones, even if `exclude` or the mask would leave them out. Case does not matter.
    gene_symbols
        The column of ``var`` with the names to report.
    exclude
        Genes to leave out: a regular expression, or a list of names that may include ``"ribosomal"``,
        ``"mitochondrial"``, ``"rRNA"`` and ``"snoRNA"``. ``"auto"`` means those families unless there is a mask; None
        keeps all genes. Spike-ins, control probes and blanks are no genes, and join only if they are asked for.
    method
        ``"joint"``, or ``"paper"`` for the paper's backward map, with a threshold that is chosen to keep it positive
        definite. Tests still choose its edges; with ``fdr=None``, FASJEM's solver does, as in the paper.
    norm
        ``"group2"`` for FASJEM-G or ``"groupinf"`` for FASJEM-I.
    epsilon
        The weight of the group norm. Above 1, an edge that is strong in a single group enters more easily.
    v
        The threshold before inversion: a multiple of the default for ``"joint"``, and a covariance for ``"paper"``.
    solver
        ``"exact"``, or the paper's slower ``"proximal"`` algorithm.
    fdr
        The false discovery rate. FASJEM then shortlists the pairs and the neighbours that each is tested given, and
        the tests choose among them. None skips the tests.
    n_edges, lam
        Let FASJEM choose the edges, by the number of distinct gene pairs or by λ. The tests then only annotate.
    n_factors
        The hidden factors to remove in each group, from edges and modules alike. ``"auto"`` removes none from the
        modules, nor from the edges unless they bury the network. It leaves them in the ranking for `n_edges` and
        `lam`. See :meth:`Networks.factors`.
    prior
        A :class:`fasjem_bio.db.Reference`, or anything that :func:`fasjem_bio.db.read` takes, such as a table of pairs.
        Its pairs need less evidence, as far as the data bear the prior out. The error rate holds for a wrong one too.
    n_windows
        The number of windows of a numeric `groupby`; by default 3 to 10, of about 250 cells each.
    device
        ``"auto"`` uses a GPU if one works and the job is large enough to gain from it.
    memory
        A bound on working memory, such as ``"4GB"``; by default half of what is available. The rest spills to disk.
    n_jobs
        The number of threads; by default as many as BLAS has, which heeds ``OMP_NUM_THREADS``.
    dtype
        ``"float32"``, the default for ``"joint"``, which also rounds residuals of counts to 8 bits; or ``"float64"``.
    progress
        Whether to show progress bars; by default only for steps that take seconds.
    key_added
        The name under which the result is stored.
    inplace
        Whether to store the result in `adata`.

    Returns
    -------
    Networks
        With `inplace` it is also stored, for :func:`fasjem_bio.get.networks`: the weights of group number k in
        ``varp[f"{key_added}_{k}"]``, each gene's place in the model in ``varm[key_added]``, and the rest in
        ``uns[key_added]``.

    Warns
    -----
    CalibrationWarning
        Once, if any of :meth:`Networks.checks` fails, with the likely cause and the call that mends it.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=50, n_cells=[300, 300])
    >>> net = fb.infer(adata, groupby="cell_type")
    >>> list(net.edges("A").columns)
    ['source', 'target', 'group', 'weight', 'score', 'pvalue', 'qvalue', 'own', 'direct', 'caveat']
    """
    selection, model, resources = read_options(locals())
    check_anndata(adata)
    check_gene_names(adata)
    if inplace:
        storage.check_writable(adata, key_added)
    with open_cells(adata, selection, model, resources) as reader:
        net = as_networks(*fit_and_warn(Dataset.of_chosen_genes(reader, model), model), model)
    if inplace:
        storage.store(adata, net, key_added)
    return net
