"""Choose the device, trusting a GPU only after it has matched the CPU."""

from __future__ import annotations

import os
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from ..._utils.arguments import check_choice
from ..._utils.messages import warn
from .base import Backend
from .self_check import tiny_problem

Device = Literal["auto", "cpu", "gpu"]


class GpuState(NamedTuple):
    """A working GPU, or the reason why there is none. `failed` tells a faulty device from an absent one."""

    backend: Backend | None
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
        import greenlet  # noqa: F401  # Runs the groups in step.

        from .gpu import Gpu
    except (ImportError, OSError, RuntimeError) as error:
        remedy = "Install the extra that matches your CUDA version, fasjem-bio[cuda12] or fasjem-bio[cuda13]."
        return GpuState(None, f"CuPy or greenlet cannot be imported ({error}). {remedy}")
    try:
        gpu = Gpu()
    except (ImportError, OSError, RuntimeError) as error:
        return GpuState(None, f"no CUDA device is available ({error}). Check the driver with nvidia-smi.")
    try:
        for dtype, tolerance in ((np.float32, 1e-3), (np.float64, 1e-8)):
            answers = zip(tiny_problem(gpu, dtype), tiny_problem(choose_backend("cpu"), dtype), strict=True)
            if not all(np.allclose(found, expected, tolerance, tolerance) for found, expected in answers):
                raise ArithmeticError(f"its answer to a small problem in {dtype.__name__} differs from the CPU's")
    except Exception as error:  # A broken CUDA installation can raise nearly anything.
        remedy = "Check that CuPy matches the CUDA version, then run `fasjem-bio doctor`."
        return GpuState(None, f"the GPU failed its self-check ({error}). {remedy}", failed=True)
    return GpuState(gpu, "the GPU passed its self-check.")


def missing_libraries() -> list[str]:
    """Name the CUDA libraries that CuPy needs here and cannot find. Without CuPy's own finder, none are named."""
    try:
        from cuda import pathfinder
    except ImportError:
        return []
    missing = []
    for name in ("nvrtc", "cublas", "cusolver", "cusparse"):
        try:
            pathfinder.load_nvidia_dynamic_lib(name)
        except (OSError, RuntimeError):
            missing.append(name)
    return missing


if hasattr(os, "register_at_fork"):  # A child cannot use the CUDA context of its parent, and must look for itself.
    os.register_at_fork(after_in_child=gpu_state.cache_clear)
