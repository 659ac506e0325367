"""Turn the user's machine settings into a backend, a memory budget and a runner."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..._utils.arguments import check_choice
from ..._utils.messages import logger, warn
from ..backends import Backend, Device, choose_backend
from ..backends.threads import blas_limit, usual_threads
from .budget import BYTES_PER_ENTRY, Budget, NotEnoughMemoryError, Workload, format_size, parse_size
from .cluster import ClusterRunner, active_client
from .runner import DeviceRunner, Runner
from .store import SpillStore

#: CuPy factorises and inverts out of place, so a GPU holds more gene-by-gene matrices at once than the CPU.
_SQUARES_ON_GPU = 6.0
_MOST_DEVICE_ENTRIES, _MOST_IN_STEP = 1 << 26, 32
#: What a job on the GPU holds of a chunk on the host.
_HOST_BYTES_PER_ENTRY = 16
#: Starting CUDA, compiling the kernels and checking them is taken to cost this much.
_SECONDS_WORTH_A_GPU = 3
#: cuSOLVER's and cuBLAS's usual routines count a matrix's entries in 32 bits.
_MOST_GENES_ON_GPU = 46_340


@dataclass(frozen=True)
class Machine:
    """What a job runs on. `local` is the same as `runner` unless that is a cluster."""

    backend: Backend
    dtype: np.dtype
    budget: Budget
    runner: Runner
    local: Runner
    #: The entries of a chunk of cells that the backend can hold dense.
    dense_entries: int


@dataclass(frozen=True, kw_only=True)
class Resources:
    """The machine settings. The fields are documented with :func:`fasjem_bio.infer`."""

    device: Device = "auto"
    memory: int | str | None = None
    n_jobs: int | None = None
    dtype: DTypeLike | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_choice("device", self.device, ("auto", "cpu", "gpu"))
        if self.memory is not None:
            parse_size(self.memory)
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of threads, or -1 for all of them, not {self.n_jobs!r}.")

    @contextmanager
    def open(self, workload: Workload) -> Iterator[Machine]:
        """Set up for a job, or refuse one that cannot fit. Spilled data and thread limits end with the block."""
        dtype = self._precision(workload)
        n_threads = self.n_threads()
        budget = Budget.plan(self.memory, workload, dtype, n_threads)
        client = active_client()
        # A cluster's workers already run side by side.
        n_each = 1 if client and not self.n_jobs else n_threads
        gains = workload.on_device or workload.core_seconds / n_threads > _SECONDS_WORTH_A_GPU
        backend = choose_backend("cpu" if self.device == "auto" and not gains else self.device, n_each)
        room = self._room(backend, workload, dtype, budget) if backend.name == "gpu" else None
        backend, on_gpu = backend if room else choose_backend("cpu", n_each), room is not None
        n_in_step, dense_entries, device_bytes = room or (1, budget.chunk_entries, 0)
        with ExitStack() as stack:
            if self.n_jobs is not None:
                stack.enter_context(blas_limit(n_threads))
            store = stack.enter_context(closing(SpillStore(backend, budget.waiting, device_bytes)))
            runner = local = (
                DeviceRunner(store, self.progress, n_in_step)
                if on_gpu
                else Runner(store, self.progress, n_threads, budget.n_workers)
            )
            if client and not on_gpu:
                runner = ClusterRunner(client, store, self.progress)
            logger.info("Running on the %s", backend.name.upper() if runner is local else "Dask cluster")
            yield Machine(backend, dtype, budget, runner, local, dense_entries)
            if store.spilled_bytes:
                logger.info("Spilled %s to disk to stay within the memory bound", format_size(store.spilled_bytes))

    def _precision(self, workload: Workload) -> np.dtype:
        if self.dtype is None:
            return np.dtype(np.float64 if workload.needs_float64 else np.float32)
        try:
            name = np.dtype(self.dtype).name
        except TypeError:
            name = str(self.dtype)
        check_choice("dtype", name, ("float32", "float64"))
        if workload.needs_float64 and name != "float64":
            raise ValueError("method='paper' inverts ill-conditioned matrices and needs float64. Leave dtype unset.")
        return np.dtype(name)

    def n_threads(self) -> int:
        """Count the threads that a job may use."""
        n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        if self.n_jobs is None:
            return min(usual_threads() or n_cores, n_cores)
        return int(min(self.n_jobs, n_cores) if self.n_jobs > 0 else max(1, n_cores + 1 + self.n_jobs))

    def _room(self, backend: Any, workload: Workload, dtype: np.dtype, budget: Budget) -> tuple[int, int, int] | None:
        """Divide a GPU's memory: give the jobs to run in step, the entries of their chunks, and the bytes that wait."""
        needed = workload.matrix_bytes(dtype, _SQUARES_ON_GPU) + BYTES_PER_ENTRY * budget.chunk_entries
        free = max(0, int(0.9 * backend.free_bytes()))
        if workload.n_genes > _MOST_GENES_ON_GPU:
            problem = f"The GPU's libraries take at most {_MOST_GENES_ON_GPU:,} genes, not {workload.n_genes:,}."
        elif needed > free:
            problem = (
                f"{workload.n_genes:,} genes need {format_size(needed)} on the GPU, which has {format_size(free)} free."
            )
        else:
            on_host = 1 if workload.whole_groups else budget.total // (_HOST_BYTES_PER_ENTRY * budget.chunk_entries)
            n_jobs = max(len(workload.group_sizes), workload.on_disk * budget.n_workers)
            # Each step of each job costs the host the same time, so large chunks gain more than many jobs in step.
            of_group = max(workload.group_sizes) * max(workload.n_genes, workload.n_screened)
            wanted = 0 if workload.on_disk else BYTES_PER_ENTRY * min(of_group, _MOST_DEVICE_ENTRIES)
            n_in_step = max(1, min(free // (4 * max(needed, wanted)), on_host, n_jobs, _MOST_IN_STEP))
            spare = free - n_in_step * needed
            entries = max(budget.chunk_entries, min(spare // (4 * n_in_step * BYTES_PER_ENTRY), _MOST_DEVICE_ENTRIES))
            return n_in_step, entries, spare - n_in_step * (entries - budget.chunk_entries) * BYTES_PER_ENTRY
        if self.device == "gpu":
            raise NotEnoughMemoryError(f"{problem} Choose fewer genes, or pass device='cpu'.")
        warn(f"{problem} Using the CPU.")
        return None
