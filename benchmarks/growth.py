"""How the time of each public call grows when one side of a simulated study is made ten times as large."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import fasjem_bio as fb

from .common import main, timed

QUIET = {"progress": False}
_MODULES, _GENES_PER_MODULE = 10, 20


@dataclass(frozen=True)
class Size:
    """Each sample has so many cells of each group, and each level so many samples."""

    cells: int = 100
    genes: int = 2000
    groups: int = 4
    samples: int = 6
    levels: int = 2
    sets: int = 500


def study(size):
    """Simulate counts with ten programmes, of which every other level raises the first."""
    rng, n_samples = np.random.default_rng(0), size.levels * size.samples
    rates = rng.lognormal(-2, 1, size.genes)
    rates[: _MODULES * _GENES_PER_MODULE] += 1
    blocks = []
    for sample in range(n_samples):
        states = rng.normal(0, 0.5, (size.groups * size.cells, _MODULES))
        states[:, 0] += 0.5 * (sample % size.levels % 2)
        means = rates * rng.lognormal(0, 0.3, (len(states), 1))
        means[:, : _MODULES * _GENES_PER_MODULE] *= np.exp(np.repeat(states, _GENES_PER_MODULE, axis=1))
        blocks.append(sparse.csr_matrix(rng.poisson(means), dtype=np.float32))
    sample, within = np.divmod(np.arange(n_samples * size.groups * size.cells), size.groups * size.cells)
    labels = {"cell_type": within % size.groups, "sample": sample, "condition": sample % size.levels}
    obs = pd.DataFrame(labels, np.arange(len(sample)).astype(str)).astype(str).astype("category")
    return ad.AnnData(sparse.vstack(blocks), obs, pd.DataFrame(index=[f"G{gene}" for gene in range(size.genes)]))


def calls(size, folder):
    adata, rng = study(size), np.random.default_rng(1)
    adata.write_h5ad(path := Path(folder, "study.h5ad"))
    net = fb.infer(adata, "cell_type", **QUIET)
    sets = {f"G{at}": list(adata.var_names[rng.choice(2000, 50, replace=False)]) for at in range(size.sets)}
    links = pd.Series(sets, name="target").rename_axis("source").explode().reset_index()
    links["source"] = adata.var_names[links["source"].factorize()[0] % 2000]
    reference, on_cells = fb.db.read(links, name="simulated"), {"adata": adata, "groupby": "cell_type", **QUIET}
    return {
        "read": partial(fb.read, path),
        "infer": partial(fb.infer, **on_cells, inplace=False),
        "compare": partial(fb.compare, **on_cells, condition="condition", inplace=False),
        "partners": partial(fb.partners, genes=["G0", "G30"], **on_cells),
        "membership": partial(fb.membership, net, adata, **QUIET),
        "merge_modules": partial(fb.merge_modules, net, adata, **QUIET),
        "preservation": partial(fb.preservation, net, **on_cells),
        "score_modules": partial(fb.score_modules, net, adata),
        "path": partial(fb.path, **on_cells, n_edges=[500, 1000]),
        "tune": partial(fb.tune, **on_cells, n_edges=[500, 1000], n_folds=2),
        "stability": partial(fb.stability, **on_cells, n_subsamples=2),
        "enrich": partial(fb.enrich, net, sets),
        "regulators": partial(fb.regulators, net, links),
        "validate": partial(fb.validate, net, reference),
        "annotate": partial(fb.annotate, net, reference),
        "precision_curve": partial(fb.precision_curve, net, reference),
        "write_report": partial(fb.write_report, net, Path(folder, "report.html"), gene_sets=sets),
    }


def seconds_of(size):
    """Take the best of three runs, since a call of some milliseconds is easily held up."""
    with tempfile.TemporaryDirectory() as folder:
        return {name: min(timed(call)[0] for _ in range(3)) for name, call in calls(size, folder).items()}


def ten_times():
    usual = seconds_of(Size())
    larger = {side: seconds_of(replace(Size(), **{side: 10 * value})) for side, value in vars(Size()).items()}
    for name, seconds in usual.items():
        yield {"call": name, "seconds": seconds} | {side: each[name] / seconds for side, each in larger.items()}


if __name__ == "__main__":
    main(ten_times)
