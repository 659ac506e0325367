"""Modules beside those of other methods. Run it with ``OMP_NUM_THREADS=1``, and with R's WGCNA installed.

Every method gets the same genes. The peers get them logged and scaled within each cell type and sample, so that
markers and donors make no modules for them either. All allow modules from five genes on.
"""

import contextlib
import io
import subprocess
import tempfile
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse, stats
from sklearn.decomposition import NMF

import fasjem_bio as fb

from .common import main, real, real_file, timed
from .findings import halves

#: The options of the plain call for each data set: bulk, small, ordinary and large.
SETS = {
    "querec_vaccine": {},
    "chowdary": {"gene_symbols": "symbol"},
    "ecoli_precise": {},
    "citeseq_pbmc": {},
    "pbmc3k": {},
    "zheng_sorted_pbmc": {},
    "kang_donors": {},
}
FEWEST_GENES, N_COMPONENTS, GENES_PER_COMPONENT, HOTSPOT_GENES = 5, 20, 50, 500

#: The power is the one that WGCNA picks, or else the usual one for a signed hybrid network. R's start is not timed.
_WGCNA = """
suppressMessages(library(WGCNA))
x <- matrix(readBin("values", "double", {n} * {p}), {n}, byrow = TRUE)
start <- proc.time()[["elapsed"]]
power <- tryCatch(pickSoftThreshold(x, networkType = "signed hybrid")$powerEstimate, error = function(e) NA)
found <- blockwiseModules(x, power = ifelse(is.na(power), 6, power), networkType = "signed hybrid",
                          minModuleSize = {fewest}, numericLabels = TRUE)
write(c(proc.time()[["elapsed"]] - start, found$colors), "modules", 1)
"""


def strata(adata):
    return [name for name in ("cell_type", "sample") if name in adata.obs]


def centred(table, obs):
    columns = [obs[name].to_numpy() for name in obs]
    return table - (table.groupby(columns).transform("mean") if columns else table.mean())


def scaled(adata, genes):
    values = adata[:, genes].X
    if sparse.issparse(values):
        values = np.log1p(values.toarray() * 1e4 / np.asarray(adata.X.sum(axis=1)))
    elif values.max() > 100:
        values = np.log2(values.clip(min=1))
    table = centred(pd.DataFrame(np.asarray(values, float), adata.obs_names, genes), adata.obs[strata(adata)])
    return (table / table.std()).dropna(axis=1)


def as_sets(labels, none):
    return [set(genes) for label, genes in labels.groupby(labels).groups.items() if label != none]


def ours(adata, genes):
    groupby = "cell_type" if "cell_type" in adata.obs else None
    mask = adata.var_names.isin(genes)
    seconds, table = timed(
        lambda: fb.infer(adata, groupby, mask_var=mask, min_cells=10, inplace=False).modules(min_size=FEWEST_GENES)
    )
    return seconds, as_sets(table.set_index("gene")["module"], None)


def wgcna(adata, genes):
    values = scaled(adata, genes)
    with tempfile.TemporaryDirectory() as folder:
        np.ascontiguousarray(values).tofile(Path(folder, "values"))
        Path(folder, "run.R").write_text(_WGCNA.format(n=len(values), p=values.shape[1], fewest=FEWEST_GENES))
        # Where its fit fails, WGCNA opens R's debugger, which would swallow the rest of a script.
        subprocess.run(["Rscript", "-e", "source('run.R')"], cwd=folder, check=True, input=b"", capture_output=True)
        seconds, *labels = np.loadtxt(Path(folder, "modules"))
    return seconds, as_sets(pd.Series(labels, values.columns), 0)


def hdwgcna(adata, genes):
    """Metacells of 25 within each cell type and sample, and then the port's own choice of power."""
    from py_hdWGCNA import HDWGCNA

    def run():
        cells, values = adata.copy(), scaled(adata, genes)
        cells.obsm["pca"] = sc.pp.pca(values.to_numpy(), 20)
        model = HDWGCNA(cells).setup_for_wgcna("custom", genes_use=list(values.columns))
        model.metacells_by_groups(strata(cells), k=25, target_metacells=1000).normalize_metacells().set_dat_expr()
        (record,) = (each for each in model.adata.uns["hdWGCNA"].values() if isinstance(each, dict))
        record["dat_expr"] = (
            centred(pd.DataFrame(record["dat_expr"].T), record["metacell_obj"].obs[strata(cells)]).to_numpy().T
        )
        model.test_soft_powers().construct_network(minModuleSize=FEWEST_GENES)
        return as_sets(record["modules_df"].set_index("gene_name")["module"].astype(str), "grey")

    return timed(run) if sparse.issparse(adata.X) else None


def nmf(adata, genes):
    """The leading genes of each component, with negative values cut off, as is usual for programmes of tumours."""
    values = scaled(adata, genes).clip(lower=0)
    seconds, model = timed(lambda: NMF(min(N_COMPONENTS, len(values)), init="nndsvda", random_state=0).fit(values))
    return seconds, [set(values.columns[np.argsort(-each)[:GENES_PER_COMPONENT]]) for each in model.components_]


def hotspot(adata, genes):
    """As its tutorial has it: the 500 genes with most autocorrelation among 30 neighbours, if they pass."""
    from hotspot import Hotspot

    def run():
        cells = ad.AnnData(scaled(adata, genes))
        cells.obsm["pca"] = sc.pp.pca(cells.X, 10)
        model = Hotspot(cells, model="none", latent_obsm_key="pca")
        model.create_knn_graph(n_neighbors=min(30, cells.n_obs // 3), approx_neighbors=False)
        chosen = model.compute_autocorrelations().query("FDR < 0.05").nlargest(HOTSPOT_GENES, "Z").index
        if len(chosen) < FEWEST_GENES:
            return []
        model.compute_local_correlations(chosen)
        return as_sets(model.create_modules(min_gene_threshold=FEWEST_GENES, core_only=True, fdr_threshold=0.05), -1)

    return timed(run)


METHODS = {"fasjem-bio": ours, "WGCNA": wgcna, "hdWGCNA": hdwgcna, "NMF": nmf, "Hotspot": hotspot}


def known_sets(name):
    """E. coli's regulons, or else the hallmarks and the targets of each factor in CollecTRI."""
    file = "ecoli_regulons" if name == "ecoli_precise" else "collectri_human"
    table = pd.read_csv(real_file(f"interactions/{file}.tsv.gz"), sep="\t")
    hallmarks = real_file("formats/msigdb_h.all.v7.0.symbols.gmt").read_text().splitlines() * (name != "ecoli_precise")
    regulons = [set(genes) for _, genes in table.iloc[:, 1].groupby(table.iloc[:, 0])]
    return regulons + [set(line.split("\t")[2:]) for line in hallmarks]


def n_recovered(modules, known, symbols):
    """Count the sets with 5 to 200 of the genes that some module matches at a p-value under one in a million."""
    known = np.array([symbols.isin(each) for each in known])
    known = known[(known.sum(axis=1) >= 5) & (known.sum(axis=1) <= 200)].astype(int)
    members = np.array([symbols.index.isin(each) for each in modules], int).reshape(-1, len(symbols))
    pvalues = stats.hypergeom.sf(known @ members.T - 1, len(symbols), known.sum(axis=1)[:, None], members.sum(axis=1))
    return int((pvalues < 1e-6).any(axis=1).sum())


def n_repeating(modules, others):
    """Count the modules that have a third of their joint genes in common with one of the others."""
    return sum(any(3 * len(each & other) >= len(each | other) for other in others) for each in modules)


def shuffled(adata):
    values, rng = adata.to_df().to_numpy(copy=True), np.random.default_rng(0)
    for cells in adata.obs.groupby(strata(adata) or np.zeros(adata.n_obs), observed=True).indices.values():
        values[cells] = rng.permuted(values[cells], axis=0)
    return ad.AnnData(sparse.csr_matrix(values) if sparse.issparse(adata.X) else values, adata.obs, adata.var)


def quietly(method, adata, genes):
    with (
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return method(adata, genes)


def peers():
    for name, options in SETS.items():
        adata, known = real(name), known_sets(name)
        net = fb.infer(adata, "cell_type" if "cell_type" in adata.obs else None, inplace=False, **options)
        symbols, parts = net.gene_table().set_index("id")["symbol"], halves(adata, 0)
        for label, method in METHODS.items():
            one, other = (quietly(method, half, symbols.index) for half in parts)  # This also warms up.
            if one is None:
                continue
            seconds, modules = quietly(method, adata, symbols.index)
            yield {
                "data": name,
                "method": label,
                "seconds": seconds,
                "modules": len(modules),
                "known sets": n_recovered(modules, known, symbols),
                "repeat between halves": f"{n_repeating(one[1], other[1])} of {len(one[1])}",
                "among shuffled genes": len(quietly(method, shuffled(adata), symbols.index)[1]),
            }


if __name__ == "__main__":
    main(peers)
