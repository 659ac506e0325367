"""The exact solution, and the levels of λ at which positions enter."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from ..._utils.arguments import check_count, check_number
from ..._utils.slices import spans
from ...compute.backends import Array, Backend, Device, choose_backend, namespace, to_host
from ..settings import Model, Norm, Solver
from .proximal import solve_proximal

_MAX_ITER = 20_000
_TOL = 1e-7


def solve(
    a: ArrayLike,
    *,
    lam: float,
    epsilon: float = 1.0,
    norm: Norm = "group2",
    solver: Solver = "exact",
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
    device: Device = "cpu",
) -> np.ndarray:
    """Solve the FASJEM problem at every position of an array.

    With `a` the K values at one position, minimise ``|θ|₁ + ε·R(θ)`` subject to ``|θ − a|∞ ≤ λ`` and
    ``R*(θ − a) ≤ ελ``, where R* is the dual of the norm R.

    Parameters
    ----------
    a
        Array of shape (K, ...), with groups along the first axis.
    lam
        λ; larger is sparser.
    epsilon
        ε, the weight of the group norm.
    norm
        R is the 2-norm for ``"group2"`` (FASJEM-G) and the ∞-norm for ``"groupinf"`` (FASJEM-I).
    solver
        ``"exact"``, or the paper's iterative ``"proximal"`` algorithm.
    max_iter, tol
        The proximal solver's limit on steps, and its tolerance as a share of λ.
    device
        Where the exact solver runs.

    Returns
    -------
    numpy.ndarray
        θ, in the shape of `a`: float32 if `a` is, and otherwise float64.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> fb.solve([[3.0, 0.3], [0.0, 0.4]], lam=1.0).round(6).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """
    model = Model(norm=norm, epsilon=epsilon, solver=solver)
    check_number("lam", lam, allow_zero=True)
    check_count("max_iter", max_iter)
    check_number("tol", tol)
    values = np.asarray(to_host(a))
    if values.ndim == 0 or len(values) == 0 or values.dtype.kind not in "biuf":
        raise ValueError(f"a must hold real numbers in shape (K, ...) with K ≥ 1, not {values.dtype} {values.shape}.")
    if not np.isfinite(values).all():
        where = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise ValueError(f"a has a NaN or infinite value at index {where}. Replace it with a finite number.")
    backend = choose_backend(device)
    columns = values.reshape(len(values), values.size // len(values))
    theta = np.empty(columns.shape, np.float32 if values.dtype == np.float32 else np.float64)
    for part in spans(columns.shape[1], max(1, (1 << 20) // len(values))):
        rows = np.ascontiguousarray(columns[:, part].T, dtype=np.float64)
        theta[:, part] = solve_rows(rows, lam, model, backend, max_iter=max_iter, tol=tol).T
    return theta.reshape(values.shape)


def solve_rows(
    a: np.ndarray, lam: float, model: Model, backend: Backend, *, max_iter: int = _MAX_ITER, tol: float = _TOL
) -> np.ndarray:
    """Solve each row of a (positions, groups) array."""
    if model.solver == "exact":
        return backend.solve(a, lam, model.epsilon, model.norm)
    theta = np.zeros(a.shape)
    alive = entry_levels(a.T, model) > lam
    theta[alive] = solve_proximal(a[alive], lam, model.epsilon, model.norm, max_iter=max_iter, tol=tol)
    return theta


def entry_levels(groups: Iterable[Array], model: Model, backend: Backend | None = None) -> Array:
    """Give each position the λ under which it is not zero, looking at one group's flat array at a time.

    Zero is optimal as soon as it is feasible, which is when λ reaches both ``|a|∞`` and ``R*(a) / ε``.
    """
    total: Array = None
    peak: Array = None
    for values in groups:
        xp = namespace(values)
        if total is None:
            total = xp.zeros(len(values), dtype=values.dtype)
            # For ε ≤ 1 the group norm is always the larger of the two.
            peak = xp.zeros(len(values), dtype=values.dtype) if model.epsilon > 1 else None
        for part in spans(len(values), backend.span) if backend else [slice(None)]:
            total[part] += xp.square(values[part]) if model.norm == "group2" else xp.abs(values[part])
            if peak is not None:
                peak[part] = xp.maximum(peak[part], xp.abs(values[part]))
    if model.norm == "group2":
        xp.sqrt(total, out=total)
    total /= float(model.epsilon)
    return total if peak is None else xp.maximum(total, peak, out=total)
