"""Timing, real data, scoring and printing."""

import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import linalg

import fasjem_bio as fb

DATA = Path(os.environ.get("FASJEM_BIO_DATA", Path(__file__).parents[2] / "shared" / "data"))
REFERENCES = {
    "BioGRID": "biogrid_4.4.232_human.tsv.gz",
    "IntAct": "intact_2022_human.tsv.gz",
    "STRING": "string_v11.5_700_human.tsv.gz",
}


def real_file(relative):
    if not (DATA / relative).exists():
        sys.exit(f"{relative} is missing. Set FASJEM_BIO_DATA to the folder that docs/benchmarks.md describes.")
    return DATA / relative


def real(name):
    return ad.read_h5ad(real_file(f"expression/{name}.h5ad"))


def kang_in_21_groups():
    """Split Kang's cell types by condition, and the five largest of those again."""
    adata = real("kang_donors")
    labels = adata.obs["cell_type"].astype(str) + " " + adata.obs["condition"].astype(str)
    halved = labels.isin(labels.value_counts().index[:5]) & (np.arange(adata.n_obs) % 2 == 0)
    adata.obs["cell_type"] = labels.where(~halved, labels + " 2")
    return adata


def reference(name):
    return fb.db.read(real_file(f"interactions/{REFERENCES[name]}"), name=name)


def known_pairs_of(*names):
    tables = (pd.read_csv(real_file(f"interactions/{REFERENCES[name]}"), sep="\t", na_filter=False) for name in names)
    return set(map(frozenset, pd.concat(tables).iloc[:, :2].to_numpy()))


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def peak_gb():
    """Give this process's peak resident memory. Linux's own figure, unlike getrusage, starts afresh at exec."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(code, **environment):
    """Run code in a fresh interpreter and give the numbers on the last line that it prints."""
    command = [sys.executable, "-W", "ignore", "-c", code]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def blas_floor(blocks):
    """Time a bare syrk, potrf and potri for each block of cells."""
    seconds = 0.0
    for block in blocks:
        start = time.perf_counter()
        gram = linalg.blas.ssyrk(1 / len(block), block.T, lower=True)
        gram[np.diag_indices(len(gram))] += 1
        factor, failed = linalg.lapack.spotrf(gram, lower=True, clean=False, overwrite_a=True)
        linalg.lapack.spotri(factor, lower=True, overwrite_c=True)
        seconds += time.perf_counter() - start
        assert not failed
    return seconds


def chain_cells(n_genes, n_cells, n_groups, seed=0):
    """Simulate large Gaussian data cheaply: each gene depends on the one before it."""
    cells = np.random.default_rng(seed).standard_normal((n_groups * n_cells, n_genes), dtype=np.float32)
    for start in range(0, len(cells), 2048):
        strip = cells[start : start + 2048].T.copy()
        for gene in range(1, n_genes):
            strip[gene] += 0.3 * strip[gene - 1]
        cells[start : start + 2048] = strip.T
    return cells, np.repeat(np.arange(n_groups), n_cells)


def by_group(adata):
    return [adata.X[(adata.obs["cell_type"] == name).to_numpy()] for name in adata.obs["cell_type"].cat.categories]


def true_masks(adata):
    """Give the planted edges as booleans of shape (groups, pairs)."""
    edges, groups = fb.datasets.true_edges(adata), adata.obs["cell_type"].cat.categories
    masks = np.zeros((len(groups), adata.n_vars, adata.n_vars), bool)
    first, second = (adata.var_names.get_indexer(edges[end]) for end in ("source", "target"))
    masks[groups.get_indexer(edges["group"]), first, second] = True
    return upper(masks)


def upper(matrices):
    dense = np.array([each.toarray() if hasattr(each, "toarray") else each for each in matrices])
    return dense[:, *np.triu_indices(dense.shape[1], 1)]


def average_precision(precisions, truth):
    """Rank each group's pairs by the size of their entry, and average over groups."""
    from sklearn.metrics import average_precision_score

    return np.mean([average_precision_score(t, np.abs(p)) for t, p in zip(truth, upper(precisions), strict=True)])


def as_text(value):
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"


def show(rows):
    """Print a Markdown table, each row as soon as it is measured."""
    for number, row in enumerate(rows):
        if number == 0:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(as_text, row.values())) + " |", flush=True)
    print(flush=True)


def main(*sections):
    """Run the sections named on the command line, or all of them."""
    warnings.simplefilter("ignore", fb.FasjemWarning)
    known = {section.__name__: section for section in sections}
    for name in sys.argv[1:] or known:
        if name not in known:
            sys.exit(f"No section {name!r}; choose from {', '.join(known)}.")
        print(f"## {name}\n", flush=True)
        show(known[name]())
