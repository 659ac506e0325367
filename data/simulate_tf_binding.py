"""Regenerate the simulated binding data of the first tutorial: ``python data/simulate_tf_binding.py``."""

from pathlib import Path

import numpy as np
import pandas as pd

import fasjem_bio as fb


def simulate() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the share of four noisy experiments that call a peak, by promoter and factor, and the planted edges."""
    adata = fb.datasets.shared_graphs(27, [1500] * 3, edges_per_gene=1, shared=0.7, margin=1, seed=1)
    affinity = adata.X / adata.X.std(axis=0)
    calls = affinity + np.random.default_rng(1).normal(0, 0.4, (4, *affinity.shape)) > 0.3
    names = {gene: f"TF{number:02}" for number, gene in enumerate(adata.var_names, start=1)}
    lines = {group: f"simulated line {group}" for group in "ABC"}
    binding = pd.DataFrame(calls.mean(axis=0), columns=list(names.values()))
    binding.insert(0, "cell_line", adata.obs["cell_type"].map(lines).astype(str).to_numpy())
    return binding, fb.datasets.true_edges(adata).replace(names | lines).round(3)


if __name__ == "__main__":
    binding, truth = simulate()
    binding.to_csv(
        Path(__file__).with_name("simulated_tf_binding.csv.gz"), index=False, compression={"method": "gzip", "mtime": 0}
    )
    truth.to_csv(Path(__file__).with_name("simulated_tf_truth.csv"), index=False)
