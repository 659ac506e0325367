"""Time against the BLAS floor and GGLasso, a real call, the whole command, and the import."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import fasjem_bio as fb

from . import baselines
from .common import (
    average_precision,
    blas_floor,
    by_group,
    chain_cells,
    in_new_process,
    main,
    real_file,
    timed,
    true_masks,
)


def floor():
    cells, labels = chain_cells(4000, 2000, 4)
    models = {"n_edges=2*p, fdr=None": fb.FASJEM(n_edges=8000, fdr=None), "defaults, with tests": fb.FASJEM()}
    for name, model in models.items():
        runs = [(timed(partial(model.fit, cells, labels))[0], blas_floor(np.split(cells, 4))) for _ in range(6)]
        ours, bare = np.median(runs[1:], axis=0)
        yield {"p 4000, K 4, n 2000": name, "seconds": ours, "floor": bare, "ratio": ours / bare}


def gglasso():
    adata = fb.datasets.shared_graphs(2000, [1000, 1000])
    truth, model = true_masks(adata), fb.FASJEM(n_edges=8000, fdr=None)
    fit = partial(model.fit, adata.X, adata.obs["cell_type"])
    baselines.gglasso(baselines.correlations([block[:, :20] for block in by_group(adata)]), 0.01, 0.1)  # Compiles.
    # The machine's speed drifts while GGLasso runs, so our fits come on both sides of it.
    before = [timed(fit)[0] for _ in range(6)][1:]
    theirs, precisions = timed(lambda: baselines.gglasso(baselines.correlations(by_group(adata)), 0.01, 0.09))
    ours = np.median(before + [timed(fit)[0] for _ in range(6)][1:])
    for name, seconds, found in (("FASJEM", ours, model.precision_), ("GGLasso", theirs, precisions)):
        yield {
            "p 2000, K 2, n 1000": name,
            "seconds": seconds,
            "ratio": seconds / ours,
            "average precision": average_precision(found, truth),
        }


def pbmc3k():
    code = """
from benchmarks.common import fb, peak_gb, real, timed
adata = real("pbmc3k")
print(*(timed(lambda: fb.infer(adata, "cell_type"))[0] for _ in range(2)), peak_gb())
"""
    with tempfile.TemporaryDirectory() as cache:
        for process in ("first ever, compiling", "later"):
            first, second, peak = in_new_process(code, NUMBA_CACHE_DIR=cache)
            yield {"process": process, "first call, s": first, "second call, s": second, "peak GB": peak}


def command():
    """Go from Kang's file to its report, in turn with a program that only imports the libraries and reads that file."""
    path = str(real_file("expression/kang_donors.h5ad"))
    libraries = "anndata, matplotlib.pyplot, numba, scipy.linalg, scipy.sparse, scipy.stats"
    bare = ["-c", f"import {libraries}; anndata.read_h5ad({path!r})"]

    def seconds(arguments, **environment):
        options = {"check": True, "capture_output": True, "env": os.environ | environment}
        return timed(partial(subprocess.run, [sys.executable, *arguments], **options))[0]

    with tempfile.TemporaryDirectory() as folder:
        whole = ["-m", "fasjem_bio", "infer", path, "--groupby", "cell_type", "--covariates", "sample"]
        whole += ["--out", f"{folder}/networks", "--force"]
        for name, caches in (("first ever, compiling", "abc"), ("later", "aaaaa")):
            runs = [(seconds(whole, NUMBA_CACHE_DIR=f"{folder}/{cache}"), seconds(bare)) for cache in caches]
            ours, theirs = np.median(runs, axis=0)
            yield {"run": name, "seconds": ours, "imports and reading, s": theirs, "ratio": ours / theirs}


def imports():
    code = "import time, anndata; start = time.perf_counter(); {}; print(time.perf_counter() - start)"
    for statement in ("import fasjem_bio", "from fasjem_bio import infer"):
        seconds = np.median([in_new_process(code.format(statement))[0] for _ in range(5)])
        yield {"after import anndata": statement, "seconds": seconds}


if __name__ == "__main__":
    main(floor, gglasso, pbmc3k, command, imports)
