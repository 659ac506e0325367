"""Describe the machine."""

from __future__ import annotations

import time
from argparse import Namespace

import numpy as np
from threadpoolctl import threadpool_info

from ..compute import backends
from ..compute.backends import Device, gpu_state, missing_libraries
from ..compute.machine.budget import available_memory, format_size
from .outputs import versions


def doctor(arguments: Namespace) -> None:
    """Print what decides speed, and time the same fit on each device."""
    from ..estimator import FASJEM  # The other commands do without scikit-learn.

    print("Versions:", ", ".join(f"{name} {number}" for name, number in versions().items()))
    for library in threadpool_info():
        if library["user_api"] == "blas":
            print(
                f"BLAS: {library['internal_api']} {library['version']} ({library.get('architecture', 'any')}), "
                f"{library['num_threads']} threads"
            )
    print(
        "8-bit products:",
        "NumKong" if backends.byte_products.has_dot_instructions() else "BLAS, for lack of VNNI or of the extra 'fast'",
    )
    print("Memory:", format_size(available_memory()), "available")
    state = gpu_state()
    print("GPU:", state.reason)
    if missing := missing_libraries():
        print(f"CUDA libraries that are missing: {', '.join(missing)}. The extras cuda12 and cuda13 install them.")

    cells, labels = np.random.default_rng(0).standard_normal((2000, 2000), np.float32), np.arange(2000) % 2
    devices: list[Device] = ["cpu", "gpu"] if state.backend else ["cpu"]
    for device in devices:
        model = FASJEM(n_edges=4000, fdr=None, device=device, progress=False)
        model.fit(cells[:, :200], labels)  # Compiles.
        start = time.perf_counter()
        model.fit(cells, labels)
        print(
            f"{device.upper()}: "
            f"{time.perf_counter() - start:.2f} s for 2,000 simulated genes in 2 groups of 1,000 cells"
        )
