"""Tissue sections: errors, what each step is worth, a million cells, and the modules beside Hotspot's."""

import tempfile
from pathlib import Path

import anndata as ad
import numpy as np

import fasjem_bio as fb
from fasjem_bio.core.moments.groups import Groups
from fasjem_bio.core.values.stored import StoredCells

from .common import in_new_process, main, peak_gb, real, real_file, timed
from .modules import n_repeating, quietly
from .stages import switched_off

STEPS = {
    "The plain call": {},
    "Without local means and rings": {"shows_patterns": lambda _: False},
    "Without rings": {"dependence": lambda _: None},
    "Without the bound on what is left": {(Groups, "beyond_place"): lambda _, positions: np.ones(len(positions))},
    "Without silencing": {"sources_of_spill": lambda totals, *_: np.full(totals.shape, -1)},
    "Without the share of spill-over": {(StoredCells, "_share_of_spill"): lambda _: None},
    "Without coordinates": {"read_coordinates": lambda *_: None},
}


def pairs_of(table):
    return set(map(frozenset, table[["source", "target"]].to_numpy()))


def foreign_edges(adata, net):
    """Count the positive edges whose genes are both four times higher in one other type, and then all others."""
    edges, rates = net.edges(), adata.to_df().groupby(adata.obs["cell_type"], observed=True).sum()
    rates, own = rates.div(rates.sum(axis=1), axis=0), rates.index.get_indexer(edges["group"])
    ends = (rates[edges[end]].to_numpy() for end in ("source", "target"))
    higher = np.all([each > 4 * each[own, np.arange(len(own))] for each in ends], axis=0)
    count = int((higher.any(axis=0) & (edges["weight"] > 0)).sum())
    return count, len(edges) - count


def steps():
    """Sums over three widths of patterns, with ten true pairs and one true module each."""
    simulated = [fb.datasets.section(300, 12_000, width=width, spill=0.25, seed=width) for width in (15, 40, 100)]
    sections = {"MERFISH": real("moffitt_merfish"), "CosMx": fb.read(real_file("r_objects/seurat4_cosmx.rda"))}
    for name, switch in STEPS.items():
        with switched_off(switch):
            counts = np.zeros(5, int)
            for adata in simulated:
                net, true = fb.infer(adata, "cell_type", inplace=False), pairs_of(adata.uns["simulated"]["pairs"])
                table, planted = net.consensus(), set(adata.var_names[adata.var_names.str.startswith("programme")])
                modules, found = net.modules().groupby("module")["gene"].agg(set).tolist(), pairs_of(table)
                false_direct, whole = len(pairs_of(table.query("direct")) - true), int(planted in modules)
                counts += len(found & true), len(found - true), false_direct, whole, len(modules) - whole
            edges = {
                f"{label}: foreign, other edges": "{}, {}".format(*foreign_edges(each, fb.infer(each, "cell_type")))
                for label, each in sections.items()
            }
        labels = "true pairs", "false pairs", "false and direct", "true modules", "false modules"
        yield {"run": name, **dict(zip(labels, counts, strict=True)), **edges}


def one_run(path, groupby, spatial):
    fb.infer(fb.datasets.section(), "cell_type")
    adata = ad.read_h5ad(path, backed="r")
    seconds, net = timed(lambda: fb.infer(adata, groupby, spatial=spatial, memory="1GB", inplace=False, progress=False))
    print(
        seconds,
        peak_gb(),
        len(pairs_of(net.consensus()) & pairs_of(adata.uns["simulated"]["pairs"])),
        len(net.consensus()),
    )


def a_million_cells():
    """On disk, with ``memory="1GB"``. Without patterns, the run without coordinates is at its quickest."""
    for n_groups, pattern in ((8, 0.6), (8, 0), (1, 0.6)):
        with tempfile.TemporaryDirectory() as folder:
            options = {"n_groups": n_groups, "pattern": pattern, "spill": pattern / 4, "width": 10}
            fb.datasets.section(500, 1_000_000, **options).write_h5ad(path := Path(folder, "section.h5ad"))
            code = f"from benchmarks.tissue import one_run; one_run({str(path)!r}, 'cell_type', {{!r}})"
            runs = [[in_new_process(code.format(spatial)) for spatial in ("auto", None)] for _ in range(2)]
        (seconds, peak, true, found), without = np.min(runs, axis=0)
        yield {
            "types": n_groups,
            "patterns": bool(pattern),
            "seconds": seconds,
            "without coordinates": without[0],
            "ratio": seconds / without[0],
            "peak GB": peak,
            "peak without": without[1],
            "true pairs, and others": f"{true:.0f}, {found - true:.0f}",
            "others without": int(without[3] - without[2]),
        }


def ours(adata, genes):
    net = fb.infer(adata, mask_var=adata.var_names.isin(genes), inplace=False)
    return net.modules(min_size=10).groupby("module")["gene"].agg(set).tolist()


def hotspot(adata, genes):
    """As its tutorial on Slide-seq has it, but with the model for counts, and the six neighbours of a spot."""
    from hotspot import Hotspot

    cells = ad.AnnData(adata[:, genes].to_df(), obsm={"spatial": adata.obsm["spatial"]})
    cells.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel()
    model = Hotspot(cells, model="danb", latent_obsm_key="spatial", umi_counts_obs_key="total")
    model.create_knn_graph(weighted_graph=False, n_neighbors=6, approx_neighbors=False)
    if len(chosen := model.compute_autocorrelations().query("FDR < 0.05").index) < 10:
        return []
    model.compute_local_correlations(chosen)
    labels = model.create_modules(min_gene_threshold=10, core_only=True, fdr_threshold=0.05)
    return [set(each) for label, each in labels.groupby(labels).groups.items() if label >= 0]


def beside_hotspot():
    """Halves split each count at random, since half of the spots would be another section."""
    adata, rng = real("stahl_bulb"), np.random.default_rng(0)
    genes, counts = fb.infer(adata, inplace=False).genes, adata.to_df().to_numpy().astype(int)
    half = rng.binomial(counts, 0.5)
    halves = [
        ad.AnnData(each.astype(np.float32), adata.obs, adata.var, obsm=dict(adata.obsm))
        for each in (half, counts - half)
    ]
    unrelated = fb.datasets.section(300, 4000, n_groups=1)
    unrelated = unrelated[:, ~unrelated.var_names.str.startswith("programme")].copy()
    nerve = {"Fabp7", "Apod", "Omp", "S100a5", "Kctd12", "Ptn", "Npy", "Frzb"}
    for name, method in (("fasjem-bio", ours), ("Hotspot", hotspot)):
        one, other = (quietly(method, each, genes) for each in halves)
        seconds, modules = timed(lambda method=method: quietly(method, adata, genes))
        yield {
            "method": name,
            "seconds": seconds,
            "modules": len(modules),
            "genes": sum(map(len, modules)),
            "of 8 genes of the nerve layer, in one": max(len(each & nerve) for each in modules),
            "repeat between halves": f"{n_repeating(one, other)} of {len(one)}",
            "matched by the other": n_repeating(modules, quietly(hotspot if method is ours else ours, adata, genes)),
            "among unrelated patterns": len(quietly(method, unrelated, unrelated.var_names)),
        }


if __name__ == "__main__":
    main(steps, a_million_cells, beside_hotspot)
