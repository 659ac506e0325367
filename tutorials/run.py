"""Run tutorials offline, and store their outputs: ``python -m tutorials.run tutorials/*.ipynb``.

Downloads are replaced by the copies in ``FASJEM_BIO_DATA``. Without those they are replaced by simulated data, which
serves the tests but is never stored.
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
from scipy import io, sparse

import fasjem_bio as fb
from benchmarks.common import DATA, real, real_file, reference
from benchmarks.designs import simulated_cohort

ROOT = Path(__file__).parents[1]
_GENE_SETS = "h.all.symbols.gmt"


def save_as_visium(adata, folder):
    """Write the counts and the places in Space Ranger's layout."""
    for part in (matrix := folder / "filtered_feature_bc_matrix", folder / "spatial"):
        part.mkdir(parents=True)
    io.mmwrite(matrix / "matrix.mtx", sparse.coo_array(adata.X.T, dtype=int))
    (matrix / "barcodes.tsv").write_text("".join(f"{name}\n" for name in adata.obs_names))
    (matrix / "features.tsv").write_text("".join(f"{name}\t{name}\tGene Expression\n" for name in adata.var_names))
    places = pd.DataFrame(adata.obsm["spatial"], adata.obs_names, ["pxl_col_in_fullres", "pxl_row_in_fullres"])
    places.to_csv(folder / "spatial/tissue_positions.csv", index_label="barcode")


def save_as_tables(adata):
    """Write a cohort's values with a column for each sample, and its sheet."""
    adata.to_df().T.to_csv("expression.tsv", sep="\t", index_label="gene")
    adata.obs.to_csv("samples.tsv", sep="\t", index_label="sample")


def _simulated_vaccine():
    cohort = simulated_cohort(45)
    cohort.obs = cohort.obs[[]].assign(day=["day 0", "day 3", "day 7"] * 15, donor=[f"D{at // 3}" for at in range(45)])
    cohort.var_names = ["USP9Y", *cohort.var_names[1:]]
    return cohort


def stand_in():
    """Replace the downloads. This runs in the notebook's kernel, before its first cell."""
    warnings.formatwarning = lambda message, *_: f"Warning: {message}\n"
    save_as_visium(real("stahl_bulb") if DATA.exists() else fb.datasets.section(n_cells=900, n_groups=1), Path("outs"))
    save_as_tables(real("querec_vaccine") if DATA.exists() else _simulated_vaccine())
    if DATA.exists():
        shutil.copy(real_file("formats/msigdb_h.all.v7.0.symbols.gmt"), _GENE_SETS)
        fb.datasets.kang = lambda: real("kang_donors")
        fb.db.collectri = lambda: fb.db.read_regulons(real_file("interactions/collectri_human.tsv.gz"))
        fb.db.biogrid = lambda: reference("BioGRID")
        return
    study = fb.datasets.donors(n_donors=[8, 8], n_groups=3, paired=True)
    study.obs["condition"] = study.obs["condition"].map({"control": "ctrl", "treated": "stim"})
    study.var_names = genes = pd.Index(["STAT1", "ISG15", *study.var_names[2:]])
    Path(_GENE_SETS).write_text(
        "".join(f"set {at}\tsimulated\t" + "\t".join(genes[at : at + 6]) + "\n" for at in (0, 6))
    )
    fb.datasets.kang = study.copy
    fb.db.collectri = lambda: fb.db.read_regulons({genes[0]: list(genes[1:6])}, name="simulated")
    fb.db.biogrid = lambda: fb.db.read(pd.DataFrame({"source": genes[:-1], "target": genes[1:]}), name="simulated")


def execute(notebook):
    """Fill in the outputs, in a scratch folder that takes whatever the notebook writes."""
    setup = f"import sys; sys.path.insert(0, {str(ROOT)!r}); from tutorials.run import stand_in; stand_in()"
    notebook.cells.insert(0, nbformat.v4.new_code_cell(setup))
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(ROOT / "data", Path(scratch, "data"))
        (folder := Path(scratch, "tutorials")).mkdir()
        options = {"timeout": 300, "record_timing": False, "coalesce_streams": True}
        nbclient.NotebookClient(notebook, resources={"metadata": {"path": folder}}, **options).execute()
    del notebook.cells[0]


if __name__ == "__main__":
    real_file("expression")
    for path in sys.argv[1:]:
        execute(stored := nbformat.read(path, as_version=4))
        nbformat.write(stored, path)
