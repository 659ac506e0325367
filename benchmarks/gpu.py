"""Test a real GPU, and time it beside the CPU of the same machine on simulated counts. Needs no network."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.compute.backends import gpu_state

from .common import main, real, timed
from .scale import atlas_rates, atlas_rows
from .trust import pairs_of


def atlas(n_cells, n_genes=20_000, rows=10_000, n_groups=20):
    rates = atlas_rates(rng := np.random.default_rng(0), n_genes)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        counts = sparse.vstack(list(pool.map(partial(atlas_rows, rates=rates, rows=rows), rng.spawn(n_cells // rows))))
    obs = pd.DataFrame(
        {"cell_type": pd.Categorical(rng.integers(n_groups, size=n_cells))}, np.arange(n_cells).astype(str)
    )
    return ad.AnnData(counts, obs, pd.DataFrame(index=[f"G{i}" for i in range(n_genes)]))


def side_by_side(adata, **options):
    run = partial(fb.infer, groupby="cell_type", progress=False, inplace=False, **options)
    for device in ("cpu", "gpu"):  # Compiles.
        run(adata[:1000].copy(), groupby=None, device=device)
    (on_cpu, expected), (on_gpu, found) = (timed(partial(run, adata, device=device)) for device in ("cpu", "gpu"))
    expected, found = pairs_of(expected.consensus()), pairs_of(found.consensus())
    counts = {"pairs": len(expected), "pairs on the GPU": len(found), "in both": len(expected & found)}
    return {"CPU, s": on_cpu, "GPU, s": on_gpu, "ratio": on_cpu / on_gpu, **counts}


def card():
    if gpu_state().backend is None:
        sys.exit(f"No GPU: {gpu_state().reason}")
    runtime = sys.modules["cupy"].cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    tests = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", "tests"]
    failed = subprocess.run(tests, cwd=Path(__file__).parents[1], check=False).returncode
    machine = f"{name} beside {os.cpu_count()} cores; the tests {'FAILED' if failed else 'passed'}"
    cells = atlas(1_000_000)
    yield {machine: "1,000,000 cells, the default genes", **side_by_side(cells)}
    yield {machine: "200,000 cells, all 20,000 genes", **side_by_side(cells[:200_000].copy(), n_top_genes=None)}


def stand_in():
    """Count on Kang's cells what a card would be asked to do. The host's time includes the stand-in's bookkeeping."""
    from tests.support import strict_cupy

    sys.modules.update(strict_cupy.modules())
    adata, state = real("kang_donors"), strict_cupy.state
    calls = {
        "infer": partial(fb.infer, adata, "cell_type", covariates="sample"),
        "compare": partial(fb.compare, adata, "cell_type", condition="condition", sample="sample", paired="donor"),
        "membership": partial(fb.membership, adata),
        "partners": partial(fb.partners, adata, "ISG15", "cell_type"),
    }
    strict_cupy.reset()
    gpu_state()
    for name, call in calls.items():
        on_cpu = min(timed(partial(call, device="cpu", n_jobs=1))[0] for _ in range(3))
        strict_cupy.reset()
        state.free_bytes, start = 70 * 10**9, time.perf_counter()
        call(device="gpu", n_jobs=1)
        on_host = time.perf_counter() - start - state.seconds
        yield {
            "call": name,
            "launches": len(state.launches),
            "waits": len(state.waits),
            "uploads, MB": sum(state.uploads) / 1e6,
            "host's share of one core's time": on_host / on_cpu,
        }


if __name__ == "__main__":
    sys.argv[1:] = sys.argv[1:] or ["card"]
    main(card, stand_in)
