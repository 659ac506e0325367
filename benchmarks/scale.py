"""Many groups, many genes and many cells. Each case has a process, and so a peak, of its own."""

import os
import tempfile
from functools import partial
from itertools import product
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.compute.backends import byte_products
from fasjem_bio.compute.backends.cpu import Cpu

from .common import blas_floor, chain_cells, in_new_process, kang_in_21_groups, main, peak_gb, real, timed
from .trust import DESIGNS, pairs_of


def noise_like(sizes, n_genes=2000):
    """Give blocks of cells for the floor, whose time does not depend on the values."""
    cells = np.random.default_rng(0).standard_normal((max(sizes), n_genes), np.float32)
    return (cells[:size] for size in sizes)


def report(adata, **options):
    """Print the seconds, the floor, the peak and the pairs found. Runs take turns with the floor."""
    for small in (fb.datasets.counts(), fb.datasets.shared_graphs()):  # Loads the compiled kernels.
        fb.infer(small, "cell_type")
    runs, peak = [], None
    while len(runs) < 5 and sum(seconds for seconds, _ in runs) < (60 if len(runs) < 3 else 20):
        seconds, net = timed(lambda: fb.infer(adata, "cell_type", progress=False, inplace=False, **options))
        peak = peak or peak_gb()
        runs.append((seconds, blas_floor(noise_like(net.params["n_cells"], net.params["n_solved_genes"]))))
    print(*np.median(runs, axis=0), peak, len(net.consensus()))


def in_memory(n_genes, n_cells, n_groups, **options):
    cells, labels = chain_cells(n_genes, n_cells, n_groups)
    adata = ad.AnnData(cells)
    adata.obs["cell_type"] = pd.Categorical(labels)
    report(adata, n_top_genes=None, **options)


def from_file(path, backed="r", **options):
    report(ad.experimental.read_lazy(path) if path.endswith(".zarr") else ad.read_h5ad(path, backed=backed), **options)


def real_groups():
    report(kang_in_21_groups(), covariates="donor")


def atlas_rates(rng, n_genes):
    rates = np.sort(rng.lognormal(0, 1.8, n_genes))[::-1]
    return rates * (1500 / rates.sum())


def atlas_rows(rng, rates, rows, dtype=np.float32):
    """Simulate counts, 1,500 a cell on average, in which 100 pairs of genes share some of their molecules."""
    by_depth = np.repeat(np.arange(rows, dtype=np.int32), rng.integers(10, 100, rows))
    pointers = np.r_[0, rng.poisson(rates * rows).cumsum()]
    cells = by_depth[rng.integers(len(by_depth), size=pointers[-1])]
    for gene in range(200, 400, 2):
        shared = (pointers[gene + 2] - pointers[gene + 1]) // 5
        cells[pointers[gene + 1] :][:shared] = cells[pointers[gene] :][:shared]
    chunk = sparse.csc_matrix((np.ones(len(cells), dtype), cells, pointers), (rows, len(rates))).tocsr()
    chunk.sum_duplicates()
    return chunk


def write_atlas(path, n_cells, n_genes=20_000, rows=10_000, dtype=np.float32, unequal=False, n_groups=20, **storage):
    """Write such counts, with the cells of the groups shuffled."""
    rates = atlas_rates(rng := np.random.default_rng(0), n_genes)
    shares = 1 / np.arange(1, n_groups + 1) ** (1.2 * unequal)
    labels = pd.Categorical(rng.choice(n_groups, n_cells, p=shares / shares.sum()))
    obs = pd.DataFrame({"cell_type": labels}, np.arange(n_cells).astype(str))
    ad.AnnData(obs=obs, var=pd.DataFrame(index=[f"G{i}" for i in range(n_genes)])).write_h5ad(path)
    with h5py.File(path, "a") as file:
        empty = sparse.csr_matrix((0, n_genes), dtype=dtype)
        empty.indptr = empty.indptr.astype(np.int64)
        ad.io.write_elem(file, "X", empty, dataset_kwargs={"chunks": (1 << 16,), **storage})
        for _ in range(n_cells // rows):
            ad.io.sparse_dataset(file["X"]).append(atlas_rows(rng, rates, rows, dtype))


def case(name, call, vnni=True):
    os.sync()  # Otherwise the system would still be writing the simulated file during the run.
    code = f"from benchmarks.scale import *; {'' if vnni else 'forget_vnni();'} {call}"
    seconds, floor, peak, n_pairs = in_new_process(code)
    return {
        "work": name,
        "seconds": seconds,
        "times the floor": seconds / floor,
        "peak GB": peak,
        "pairs": int(n_pairs),
    }


def forget_vnni():
    """Take the way of a processor without instructions for products of bytes."""
    byte_products.has_dot_instructions = lambda: False


def ways():
    """Give the ways that this processor can take: with VNNI, if it has that, and without."""
    return (True, False) if byte_products.has_dot_instructions() else (False,)


def whole_runs():
    with tempfile.TemporaryDirectory() as folder:
        write_atlas(path := str(Path(folder, "atlas.h5ad")), 200_000, dtype=np.int32, unequal=True, n_groups=16)
        for vnni in ways():
            way = "with VNNI" if vnni else "without VNNI"
            yield case(f"200,000 cells on disk, 16 unequal groups, {way}", f"from_file({path!r})", vnni)
            yield case(f"Kang in 21 groups, with a covariate, {way}", "real_groups()", vnni)


def beside_the_default(name):
    """Print the seconds on the default genes and on all, the peak, and what becomes of the genes and the pairs."""
    run = partial(fb.infer, real(name), "cell_type", progress=False, inplace=False, **DESIGNS[name])
    run(n_top_genes=4001)  # Loads the compiled kernels.
    runs = [[timed(partial(run, n_top_genes=count)) for count in (2000, None)] for _ in range(3)]
    few, every = (net for _, net in runs[0])
    before, after = pairs_of(few.consensus()), pairs_of(every.consensus())
    sizes = len(every.genes), every.params["n_solved_genes"], len(before), len(after), len(before & after)
    print(*np.median([[seconds for seconds, _ in each] for each in runs], axis=0), peak_gb(), *sizes)


def every_gene():
    columns = "default, s", "all genes, s", "peak GB", "genes", "solved", "default's pairs", "pairs", "in both"
    for name, vnni in product(("kang_donors", "zheng_sorted_pbmc", "pbmc3k"), ways()):
        code = f"from benchmarks.scale import *; {'' if vnni else 'forget_vnni();'} beside_the_default({name!r})"
        yield {"data": name, "VNNI": vnni, **dict(zip(columns, in_new_process(code), strict=True))}


def groups():
    for count in (15, 147):
        yield case(f'K {count}, p 2000, 60 cells each, memory="400MB"', f"in_memory(2000, 60, {count}, memory='400MB')")


def genes():
    yield case("p 4000, K 4, n 2000 each", "in_memory(4000, 2000, 4)")
    yield case("p 10,000, K 2, n 5000 each, fdr=None", "in_memory(10_000, 5000, 2, fdr=None)")
    yield case("p 8000, K 4, n 2000 each, all of which pass the screen", "in_memory(8000, 2000, 4)")


def cells():
    for count, length in ((100_000, 1 << 16), (100_000, 1024)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "atlas.h5ad")
            write_atlas(path, count, chunks=(length,))
            name = f"{count:,} cells on disk ({path.stat().st_size / 1e9:.1f} GB), in HDF5 chunks of {length:,} values"
            yield case(name, f"from_file({str(path)!r})")


def every_gene_of_an_atlas():
    """This needs 50 GB of disk."""
    with tempfile.TemporaryDirectory() as folder:
        write_atlas(path := str(Path(folder, "atlas.h5ad")), 1_000_000)
        yield case("1,000,000 cells on disk, the default genes", f"from_file({path!r})")
        yield case("The same, all 20,000 genes", f"from_file({path!r}, n_top_genes=None)")


def forms():
    """Store the same 200,000 cells, as int32 and in unequal groups, in every way."""
    import scanpy as sc

    with tempfile.TemporaryDirectory() as folder:
        path, other = str(Path(folder, "atlas.h5ad")), str(Path(folder, "other.h5ad"))
        write_atlas(path, 200_000, dtype=np.int32, unequal=True)
        yield case("backed h5ad", f"from_file({path!r})")
        yield case("in memory", f"from_file({path!r}, None)")
        adata = ad.read_h5ad(path)
        adata.write_h5ad(other, compression="gzip")
        yield case("backed h5ad, gzip", f"from_file({other!r})")
        adata.write_zarr(store := str(Path(folder, "atlas.zarr")))
        yield case("lazy zarr", f"from_file({store!r})")
        ad.AnnData(adata.X.tocsc(), obs=adata.obs, var=adata.var).write_h5ad(other)
        yield case("backed h5ad, CSC", f"from_file({other!r})")
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
        adata.write_h5ad(other)
        yield case("backed h5ad, log-normalised", f"from_file({other!r})")


def corrcoef():
    """Time what a scanpy user would try first, on genes that are given to it for nothing."""
    with tempfile.TemporaryDirectory() as folder:
        write_atlas(path := Path(folder, "atlas.h5ad"), 200_000, dtype=np.int32, unequal=True)
        sets = {"200,000 simulated cells": ad.read_h5ad(path), "pbmc3k": real("pbmc3k"), "Kang": real("kang_donors")}
    for name, adata in sets.items():
        options = {"progress": False, "covariates": "sample" if name == "Kang" else None}
        net = fb.infer(adata, "cell_type", **options)
        ours = timed(lambda adata=adata, options=options: fb.infer(adata, "cell_type", **options))[0]
        peer = timed(lambda adata=adata, net=net: plain_correlations(adata, net))[0]
        yield {"in memory": name, "infer, s": ours, "numpy.corrcoef, s": peer, "ratio": ours / peer}


def plain_correlations(adata, net):
    totals, genes = np.asarray(adata.X.sum(axis=1)), adata.X[:, adata.var_names.get_indexer(net.genes)]
    members = (adata.obs["cell_type"].astype(str).to_numpy() == group for group in net.groups)
    with np.errstate(invalid="ignore", divide="ignore"):
        return [np.corrcoef(np.log1p(genes[each].toarray() * (1e4 / totals[each])), rowvar=False) for each in members]


def below_the_floor():
    """Time the ways to the Gram matrix of 20,000 cells, on counts as sparse as the chosen genes of real ones."""
    adata = real("kang_donors")
    chosen = adata[:, fb.infer(adata, "cell_type", fdr=None).genes].X
    cells = sparse.vstack([chosen, chosen])[:20_000].tocsr()
    dense = cells.toarray()
    narrow = np.ascontiguousarray(dense.clip(max=127).astype(np.int8).T)
    ways = {
        "float32 syrk": lambda: timed(lambda: dense.T @ dense)[0],
        f"SciPy's sparse product, {cells.nnz / dense.size:.0%} stored": lambda: timed(lambda: cells.T @ cells)[0],
        "NumKong's int8 product": lambda: timed(lambda: Cpu().add_byte_products(None, narrow))[0],
    }
    return ({"way": name, "seconds": measure()} for name, measure in ways.items())


if __name__ == "__main__":
    main(
        whole_runs,
        every_gene,
        groups,
        genes,
        cells,
        every_gene_of_an_atlas,
        forms,
        corrcoef,
        below_the_floor,
    )
