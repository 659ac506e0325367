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

from .common import in_new_process, main, real, timed
from .scale import atlas_rates, atlas_rows
from .trust import pairs_of


def atlas(n_cells, n_genes=20_000, rows=10_000, n_groups=20):
    """Simulate counts with 100 linked pairs, from 40 samples in two conditions that do not differ."""
    rates = atlas_rates(rng := np.random.default_rng(0), n_genes)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        counts = sparse.vstack(list(pool.map(partial(atlas_rows, rates=rates, rows=rows), rng.spawn(n_cells // rows))))
    obs = pd.DataFrame({"cell_type": rng.integers(n_groups, size=n_cells)}, np.arange(n_cells).astype(str))
    obs["sample"] = rng.integers(40, size=n_cells)
    obs["condition"] = obs["sample"] % 2
    return ad.AnnData(counts, obs.astype(str).astype("category"), pd.DataFrame(index=[f"G{i}" for i in range(n_genes)]))


def edges(adata, **options):
    return pairs_of(fb.infer(adata, "cell_type", inplace=False, **options).consensus())


def changed_pairs(adata, **options):
    """The conditions do not differ, so this lists the hundred pairs with the least p-values."""
    result = fb.compare(adata, "cell_type", condition="condition", sample="sample", inplace=False, **options)
    return set(result.edges().nsmallest(100, "pvalue")[["source", "target", "group"]].itertuples(index=False))


def partners(adata, **options):
    table = fb.partners(adata, adata.var_names[200:400:2], "cell_type", **options)
    return set(table.query("qvalue <= 0.05")[["gene", "partner"]].itertuples(index=False))


def side_by_side(call, adata, **options):
    """Give the median of three runs on each device, or of fewer where they take over 25 seconds together."""
    seconds, found = {}, {}
    for device in ("cpu", "gpu"):
        run, runs = partial(call, device=device, progress=False, **options), []
        run(adata[:10_000, :3000].copy())  # Compiles.
        while len(runs) < 3 and sum(runs) < 25:
            took, found[device] = timed(partial(run, adata))
            runs.append(took)
        seconds[device] = np.median(runs)
    return {
        "CPU, s": seconds["cpu"],
        "GPU, s": seconds["gpu"],
        "ratio": seconds["cpu"] / seconds["gpu"],
        "pairs": len(found["cpu"]),
        "pairs on the GPU": len(found["gpu"]),
        "in both": len(found["cpu"] & found["gpu"]),
    }


def card():
    first_start, state = timed(gpu_state)
    if state.backend is None:
        sys.exit(f"No GPU: {state.reason}")
    runtime = sys.modules["cupy"].cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    (start,) = in_new_process("from benchmarks.gpu import *; print(timed(gpu_state)[0])")
    print(f"{name} beside {os.cpu_count()} cores. It started in {first_start:.1f} s, and then in {start:.1f} s.")
    tests = [sys.executable, "-m", "pytest", "-q", "-n", "4", "-m", "gpu", "tests"]
    if subprocess.run(tests, cwd=Path(__file__).parents[1], check=False).returncode:
        sys.exit("The tests of the GPU failed.")
    cells = atlas(1_000_000)
    yield {"work": "infer, 20,000 cells", **side_by_side(edges, cells[:20_000].copy())}
    yield {"work": "infer, 1,000,000 cells", **side_by_side(edges, cells)}
    yield {"work": "infer, 200,000 cells, all genes", **side_by_side(edges, cells[:200_000].copy(), n_top_genes=None)}
    yield {"work": "compare, 1,000,000 cells", **side_by_side(changed_pairs, cells)}
    yield {"work": "partners of 100 genes, 1,000,000 cells", **side_by_side(partners, cells)}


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
