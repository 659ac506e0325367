"""Simulated studies whose truth is plain, for the tests of what the defaults decide."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

import fasjem_bio as fb
from tests.support import pairs

PLANTED = {frozenset((f"G{j}", f"G{j + 1}")) for j in range(0, 20, 2)}


def linked_logs(n_cells, n_genes, rng, rho=0.8, spread=0.5):
    """Give independent log rates, but for the ten pairs of `PLANTED`, whose correlation may differ between cells."""
    logs = rng.normal(0, spread, (n_cells, n_genes))
    logs[:, 1:20:2] = rho * logs[:, :20:2] + np.sqrt(1 - np.square(rho)) * logs[:, 1:20:2]
    return logs


def cells_of(values, **obs):
    obs = pd.DataFrame({"cell_type": "a", **obs}, [f"cell{i}" for i in range(values.shape[0])])
    return ad.AnnData(values, obs=obs, var=pd.DataFrame(index=[f"G{j}" for j in range(values.shape[1])]))


def counted(logs, rng, **obs):
    """Count molecules at uneven depths."""
    counts = rng.poisson(np.exp(logs) * rng.lognormal(0, 0.3, (len(logs), 1)))
    return cells_of(sparse.csr_matrix(counts, dtype=np.float32), **obs)


def shifted_samples(n_samples=12, n_cells=2000, seed=0, n_shifted=30):
    """Give cells of two types, whose last genes differ between the samples, and each cell's sample."""
    rng = np.random.default_rng(seed)
    sample, logs = rng.integers(n_samples, size=n_cells), linked_logs(n_cells, 200, rng)
    logs[:, -n_shifted:] += rng.normal(0, 0.7, (n_samples, n_shifted))[sample]
    return counted(logs + 1, rng, cell_type=rng.choice(["a", "b"], n_cells)), sample


def plain(adata, groupby="cell_type", **options):
    return fb.infer(adata, groupby, inplace=False, **options)


def true_and_false(net):
    found = pairs(net.consensus())
    return len(found & PLANTED), len(found - PLANTED)


def is_right(net):
    true, false = true_and_false(net)
    return true >= 9 and false <= 3
