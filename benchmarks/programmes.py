"""All members of the modules, the partners of single genes, and what is known of both."""

from functools import partial

import numpy as np
import pandas as pd

import fasjem_bio as fb

from .common import REFERENCES, main, real, real_file, reference, timed
from .findings import infer
from .trust import DESIGNS, permuted

SETS = ("pbmc3k", "zheng_sorted_pbmc", "kang_donors")
HALLMARKS, COLLECTRI = "formats/msigdb_h.all.v7.0.symbols.gmt", "interactions/collectri_human.tsv.gz"


def members():
    for name in (*SETS, "onek1k_40donors"):
        adata = real(name)
        net = infer(adata, name)
        fb.membership(net, adata)
        runs = [
            (timed(lambda a=adata, n=name: infer(a, n))[0], timed(lambda a=adata, n=net: fb.membership(n, a))[0])
            for _ in range(5)
        ]
        table, core = fb.membership(net, adata), net.modules()
        null, kept = adata.copy(), adata.var_names.isin(core["gene"])
        values, rng = null.X.toarray(), np.random.default_rng(0)
        for cells in null.obs.groupby("cell_type", observed=True).indices.values():
            values[np.ix_(cells, ~kept)] = rng.permuted(values[np.ix_(cells, ~kept)], axis=0)
        null.X = values
        yield {
            "data": name,
            "core genes": len(core),
            "members": table["gene"].nunique(),
            "shuffled genes that join": (~fb.membership(net, null)["gene"].isin(core["gene"])).sum(),
            "time over infer's": np.median([ours / theirs for theirs, ours in runs]),
            "modules": core["module"].nunique(),
        }


def partners():
    """Six transcription factors, in the real cells and with each gene permuted."""
    genes = ["STAT1", "IRF7", "GATA3", "SPI1", "TCF7", "PAX5"]
    for name in SETS:
        adata = real(name)
        search = partial(fb.partners, genes=genes, groupby="cell_type", progress=False)
        calls = partial(infer, adata, name), partial(search, adata, **DESIGNS[name])
        seconds = np.median([[timed(call)[0] for call in calls] for _ in range(5)], axis=0)
        yield {
            "data": name,
            "their edges": int(calls[0]().consensus()[["source", "target"]].isin(genes).any(axis=1).sum()),
            "their partners": int((calls[1]()["qvalue"] <= 0.05).sum()),
            "permuted": int((search(permuted(adata, 0))["qvalue"] <= 0.05).sum()),
            "time over infer's": seconds[1] / seconds[0],
        }


def regulators():
    net = infer(adata := real("kang_donors"), "kang_donors")
    members = fb.membership(net, adata)
    table = fb.regulators(net, real_file(COLLECTRI), members).query("qvalue <= 0.05")
    for gene in ("ISG15", "HLA-DRB1", "HSPA5", "HSP90AB1"):
        module = members[members["core"] & (members["gene"] == gene)]["module"].item()
        yield {
            "Kang's module of": gene,
            "first regulators": ", ".join(table[table["module"] == module]["regulator"][:5]),
        }


def abundance():
    """Random sets of 40 of the most abundant genes, in the model or outside it."""
    for name in SETS:
        adata = real(name)
        net, rng = infer(adata, name), np.random.default_rng(0)
        level = pd.Series(np.asarray(adata.X.mean(axis=0)).ravel(), adata.var_names).drop(net.params["excluded_genes"])
        for among, n in (("the model", 60), ("the model", 100), ("the model", 300), ("all genes", 3000)):
            top = (level[net.genes] if among == "the model" else level).nlargest(n).index
            sets = {at: rng.choice(top, 40, replace=False) for at in range(20)}
            tables = fb.enrich(net, real_file(HALLMARKS), sets), fb.regulators(net, real_file(COLLECTRI), sets)
            counts = [table.query("qvalue <= 0.05")["module"].nunique() for table in tables]
            yield {
                "data": name,
                "drawn from": f"the first {n} of {among}",
                "with a function": counts[0],
                "with a regulator": counts[1],
            }


def validation():
    known = [reference(name) for name in REFERENCES]
    for name in SETS:
        for row in fb.validate(infer(real(name), name), known, n_draws=0).query("group == 'consensus'").itertuples():
            yield {
                "data": name,
                "reference": row.reference,
                "over all pairs": row.early_precision_ratio,
                "over pairs of like abundance": row.enrichment,
            }


if __name__ == "__main__":
    main(members, partners, regulators, abundance, validation)
