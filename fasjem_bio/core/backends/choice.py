"""Choose the device, trusting a GPU only after it has matched the CPU."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ..messages import check_choice, warn
from .arrays import to_host
from .base import Backend

if TYPE_CHECKING:
    from .gpu import Gpu

Device = Literal["auto", "cpu", "gpu"]


class GpuState(NamedTuple):
    """A working GPU, or the reason why there is none. `failed` tells a faulty device from an absent one."""

    backend: Gpu | None
    reason: str
    failed: bool = False


def choose_backend(device: Device, n_threads: int | None = None) -> Backend:
    """Give the backend for `device`."""
    from .cpu import Cpu

    check_choice("device", device, ("auto", "cpu", "gpu"))
    if device != "cpu":
        state = gpu_state()
        if state.backend is not None:
            return state.backend
        if device == "gpu":
            raise RuntimeError(f"device='gpu' cannot be used: {state.reason} Or pass device='cpu'.")
        if state.failed:
            warn(f"Using the CPU: {state.reason}")
    return Cpu() if n_threads is None else Cpu(n_threads)


@cache
def gpu_state() -> GpuState:
    """Look for a GPU and check it, once per process."""
    try:
        from .gpu import Gpu
    except (ImportError, OSError, RuntimeError) as error:
        remedy = "Install the extra that matches your CUDA version, fasjem-bio[cuda12] or fasjem-bio[cuda13]."
        return GpuState(None, f"CuPy cannot be imported ({error}). {remedy}")
    try:
        gpu = Gpu()
    except (ImportError, OSError, RuntimeError) as error:
        return GpuState(None, f"no CUDA device is available ({error}). Check the driver with nvidia-smi.")
    try:
        for found, expected in zip(_tiny_problem(gpu), _tiny_problem(choose_backend("cpu")), strict=True):
            if not np.allclose(found, expected, rtol=1e-3, atol=1e-4):
                raise ArithmeticError("its answer to a small problem differs from the CPU's")
    except Exception as error:  # A broken CUDA installation can raise nearly anything.
        remedy = "Check that CuPy matches the CUDA version, then run `fasjem-bio doctor`."
        return GpuState(None, f"the GPU failed its self-check ({error}). {remedy}", failed=True)
    return GpuState(gpu, "the GPU passed its self-check.")


def _tiny_problem(backend: Backend) -> list[np.ndarray]:
    """Run every operation of the backend once."""
    cells = np.random.default_rng(0).standard_normal((64, 8)).astype(np.float32)
    ones = np.ones(8)
    correlation = backend.pack(backend.add_gram(None, backend.to_device(cells)), 1 / np.linalg.norm(cells, axis=0))
    inverse = backend.pack(backend.inverse(backend.cholesky(backend.unpack(correlation, ones, ones))), ones)
    refused = backend.cholesky(backend.unpack(correlation, ones, -ones)) is None
    neighbors = (np.arange(8)[:, None] + np.array([2, 3])) % 8
    return [
        to_host(inverse),
        np.array(float(refused)),
        backend.partial_correlations(correlation, np.arange(7), np.arange(1, 8), neighbors, 4)[0],
        *(backend.solve(cells, 0.8, epsilon, "group2") for epsilon in (0.5, 2.0)),
        *(backend.solve(cells, 0.8, epsilon, "groupinf") for epsilon in (0.5, 2.0)),
    ]
