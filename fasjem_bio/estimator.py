"""The scikit-learn style estimator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from ._utils.messages import listing
from ._utils.sparse import check_sparse
from .compute.backends import Device, on_device, to_host
from .compute.machine import Resources
from .core.fasjem.exact import solve_rows
from .core.fit import fit
from .core.moments.arrays import ArrayCells, Covariances
from .core.moments.cells import Cells
from .core.settings import Method, Model, Norm, Solver


class FASJEM(BaseEstimator):
    """Sparse precision matrices for several groups of samples, estimated jointly.

    Values are used as they are. For counts, covariates and the choice of genes use :func:`fasjem_bio.infer`.

    Parameters
    ----------
    method, norm, epsilon, v, solver
        The model, as in :func:`fasjem_bio.infer`.
    fdr, n_edges, lam
        The sparsity, as in :func:`fasjem_bio.infer`.
    n_factors
        The hidden factors to remove, as in :func:`fasjem_bio.infer`.
    device, memory, n_jobs, dtype, progress
        The machine, as in :func:`fasjem_bio.infer`.

    Attributes
    ----------
    groups_ : numpy.ndarray
        The sorted group labels.
    precision_ : list of scipy.sparse.csr_matrix
        One precision matrix a group, in the units of the data. It need not be positive definite.
        A feature that is constant in a group has an empty row there.
    partial_correlation_ : list of scipy.sparse.csr_matrix
        The edge weights, with an empty diagonal.
    pairs_ : numpy.ndarray
        Shape (pairs, 2): the features of each pair that is an edge somewhere, strongest pair first.
    scores_, pvalues_, qvalues_ : numpy.ndarray
        Shape (pairs, groups). The last two are None when ``fdr=None``.
    lam_, v_ : float
        The values that were used.
    loadings_ : list of numpy.ndarray
        For each group, shape (features, factors): the hidden factors that were removed.
    checks_ : list of tuple
        The rows of :meth:`Networks.checks`. A failed one raises a :class:`CalibrationWarning`.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> adata = fb.datasets.shared_graphs(n_genes=30, n_cells=[200, 200])
    >>> model = fb.FASJEM(n_edges=20).fit(adata.X, adata.obs["cell_type"])
    >>> model.pairs_.shape, model.precision_[0].shape
    ((20, 2), (30, 30))
    """

    def __init__(
        self,
        *,
        method: Method = "joint",
        norm: Norm = "group2",
        epsilon: float = 1.0,
        v: float | None = None,
        solver: Solver = "exact",
        fdr: float | None = 0.05,
        n_edges: int | None = None,
        lam: float | None = None,
        n_factors: int | Literal["auto"] = "auto",
        device: Device = "auto",
        memory: int | str | None = None,
        n_jobs: int | None = None,
        dtype: DTypeLike | None = None,
        progress: bool | None = None,
    ) -> None:
        self.method = method
        self.norm = norm
        self.epsilon = epsilon
        self.v = v
        self.solver = solver
        self.fdr = fdr
        self.n_edges = n_edges
        self.lam = lam
        self.n_factors = n_factors
        self.device = device
        self.memory = memory
        self.n_jobs = n_jobs
        self.dtype = dtype
        self.progress = progress

    def fit(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """Fit to samples.

        Parameters
        ----------
        X
            Shape (samples, features); dense or sparse, on the host or a GPU.
        y
            The group of each sample. By default there is one group.

        Returns
        -------
        FASJEM
            This estimator.

        Examples
        --------
        >>> import numpy as np
        >>> import fasjem_bio as fb
        >>> X = np.random.default_rng(0).normal(size=(100, 5))
        >>> fb.FASJEM().fit(X, ["a", "b"] * 50).groups_.tolist()
        ['a', 'b']
        """
        model, resources = self._settings()
        values: Any = X
        if on_device(values):
            validate_data(self, values, skip_check_array=True)
        else:
            values = validate_data(
                self,
                check_sparse(values),
                accept_sparse="csr",
                dtype=(np.float64, np.float32),
                ensure_all_finite=False,  # Checked block by block, which can say where.
                ensure_min_samples=3,
                ensure_min_features=2,
            )
        labels, members = _split_by_label(y, values.shape[0])
        with resources.open(
            model.workload(values.shape[1], list(map(len, members)), on_device=on_device(values))
        ) as machine:
            return self._fit(ArrayCells(values, list(map(str, labels)), members, machine), labels, model)

    def fit_covariances(self, covariances: Sequence[ArrayLike], n_samples: ArrayLike) -> Self:
        """Fit to ready covariance or correlation matrices. The tests then assume Gaussian data.

        Parameters
        ----------
        covariances
            One symmetric positive semi-definite matrix a group.
        n_samples
            The number of samples behind each matrix, or one number for all.

        Returns
        -------
        FASJEM
            This estimator, with ``groups_`` numbered from zero.

        Examples
        --------
        >>> import fasjem_bio as fb
        >>> chain = [[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]]
        >>> sorted(fb.FASJEM().fit_covariances([chain], n_samples=500).pairs_.tolist())
        [[0, 1], [1, 2]]
        """
        model, resources = self._settings()
        shapes = {np.shape(matrix) for matrix in covariances}
        shape = min(shapes, default=())
        if len(shapes) != 1 or len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2:
            raise ValueError(f"covariances must be square matrices of one size, at least 2 x 2, not {sorted(shapes)}.")
        sizes = np.full(len(covariances), n_samples) if np.ndim(n_samples) == 0 else np.asarray(n_samples)
        if sizes.shape != (len(covariances),) or not np.all(np.isfinite(sizes) & (sizes >= 3)) or np.any(sizes % 1):
            raise ValueError(
                f"n_samples must give a whole number of at least 3 for each of {len(covariances)} matrices."
            )
        counts = sizes.astype(int).tolist()
        with resources.open(model.workload(shape[0], counts)) as machine:
            self._fit(Covariances(covariances, counts, machine), np.arange(len(counts)), model)
        validate_data(self, covariances[0], skip_check_array=True)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _settings(self) -> tuple[Model, Resources]:
        def values_for(settings: type) -> dict[str, Any]:
            return {field.name: getattr(self, field.name) for field in fields(settings)}

        return Model(**values_for(Model)), Resources(**values_for(Resources))

    def _fit(self, cells: Cells, labels: np.ndarray, model: Model) -> Self:
        fitted = fit(cells, model)
        fitted.warn()
        choice, groups, backward = fitted.choose(model), fitted.measured, fitted.problem.backward
        result, lam = fitted.estimate(choice, model), choice.solution.lam
        diagonal = (fitted.rescoring(model).diagonal() if model.rescores else backward.diagonal) * groups.active
        roots = np.sqrt(diagonal)
        if model.method == "paper":  # As published, the diagonal is shrunk like every other position.
            solved = backward.units**2
            diagonal *= solve_rows((solved * groups.active).T, lam, model, cells.machine.backend).T / solved

        self.groups_ = labels
        self.partial_correlation_ = [result.adjacency(k, groups.n_genes) for k in range(len(labels))]
        entries = replace(result, weight=-result.weight * (roots.T[result.first] * roots.T[result.second]))
        self.precision_ = [entries.adjacency(k, groups.n_genes) + sparse.diags(row) for k, row in enumerate(diagonal)]
        self.pairs_ = np.stack([result.first, result.second], axis=1)
        self.scores_ = result.score
        self.pvalues_ = result.tests and result.tests.pvalue
        self.qvalues_ = result.tests and result.tests.qvalue
        self.lam_, self.v_ = lam, backward.v
        self.loadings_ = [
            each.factors.loadings if each.factors else np.zeros((groups.n_genes, 0)) for each in fitted.tested
        ]
        self.checks_ = [tuple(check) for check in fitted.checks]
        return self


def _split_by_label(y: ArrayLike | None, n_samples: int) -> tuple[np.ndarray, list[np.ndarray]]:
    from pandas import isna

    given = np.zeros(n_samples, int) if y is None else np.asarray(to_host(y))
    if given.shape != (n_samples,):
        raise ValueError(f"y must have one label for each of the {n_samples} rows of X, but has shape {given.shape}.")
    if isna(given).any():
        raise ValueError(f"y has no label in row {isna(given).argmax()}. Remove the unlabelled rows.")
    labels, codes, sizes = np.unique(given, return_inverse=True, return_counts=True)
    if sizes.min() < 3:
        raise ValueError(f"A group needs at least 3 samples. Remove or merge {listing(labels[sizes < 3])}.")
    return labels, np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1])
