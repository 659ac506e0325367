"""Many groups, many genes and many cells, on simulated data. Each case has a process, and so a peak, of its own."""

import tempfile
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

import fasjem_bio as fb

from .common import blas_floor, chain_cells, in_new_process, main, peak_gb, timed


def report(adata, floor_blocks, **options):
    fb.datasets.example_networks()  # Loads the compiled kernels.
    seconds, net = timed(lambda: fb.infer(adata, "cell_type", progress=False, **options))
    peak = peak_gb()
    print(seconds, blas_floor(floor_blocks), peak, len(net.consensus()))


def in_memory(n_genes, n_cells, n_groups, **options):
    cells, labels = chain_cells(n_genes, n_cells, n_groups)
    adata = ad.AnnData(cells)
    adata.obs["cell_type"] = pd.Categorical(labels)
    report(adata, np.split(cells, n_groups), n_top_genes=None, **options)


def on_disk(path, **options):
    adata = ad.read_h5ad(path, backed="r")

    def floor_blocks():
        yield from [np.random.default_rng(0).standard_normal((adata.n_obs // 20, 2000), np.float32)] * 20

    report(adata, floor_blocks(), **options)


def write_atlas(path, n_cells, n_genes=20_000, rows=10_000):
    """Write shuffled counts, 1,500 a cell on average, in which 100 pairs of genes share some of their molecules."""
    rng = np.random.default_rng(0)
    rates = np.sort(rng.lognormal(0, 1.8, n_genes))[::-1]
    rates *= 1500 / rates.sum()
    obs = pd.DataFrame({"cell_type": pd.Categorical(rng.integers(20, size=n_cells))}, np.arange(n_cells).astype(str))
    ad.AnnData(obs=obs, var=pd.DataFrame(index=[f"G{i}" for i in range(n_genes)])).write_h5ad(path)
    with h5py.File(path, "a") as file:
        empty = sparse.csr_matrix((0, n_genes), dtype=np.float32)
        empty.indptr = empty.indptr.astype(np.int64)
        ad.io.write_elem(file, "X", empty, dataset_kwargs={"chunks": (1 << 16,)})
        for _ in range(n_cells // rows):
            by_depth = np.repeat(np.arange(rows, dtype=np.int32), rng.integers(10, 100, rows))
            pointers = np.r_[0, rng.poisson(rates * rows).cumsum()]
            cells = by_depth[rng.integers(len(by_depth), size=pointers[-1])]
            for gene in range(200, 400, 2):
                shared = (pointers[gene + 2] - pointers[gene + 1]) // 5
                cells[pointers[gene + 1] :][:shared] = cells[pointers[gene] :][:shared]
            chunk = sparse.csc_matrix((np.ones(len(cells), np.float32), cells, pointers), (rows, n_genes)).tocsr()
            chunk.sum_duplicates()
            ad.io.sparse_dataset(file["X"]).append(chunk)


def case(name, call):
    seconds, floor, peak, n_pairs = in_new_process(f"from benchmarks.scale import *; {call}")
    return {
        "work": name,
        "seconds": seconds,
        "times the floor": seconds / floor,
        "peak GB": peak,
        "pairs": int(n_pairs),
    }


def groups():
    for count in (15, 147):
        yield case(f'K {count}, p 2000, 60 cells each, memory="400MB"', f"in_memory(2000, 60, {count}, memory='400MB')")


def genes():
    yield case("p 10,000, K 2, n 5000 each, fdr=None", "in_memory(10_000, 5000, 2, fdr=None)")
    yield case('p 20,000, K 4, n 2000 each, memory="5.5GB"', "in_memory(20_000, 2000, 4, memory='5.5GB')")


def cells():
    for count in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "atlas.h5ad")
            write_atlas(path, count)
            name = f"{count:,} cells on disk ({path.stat().st_size / 1e9:.1f} GB), K 20, 2,000 of 20,000 genes"
            yield case(name, f"on_disk({str(path)!r})")


if __name__ == "__main__":
    main(groups, genes, cells)
