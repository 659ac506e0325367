"""Coordinates as their makers write them, with invented names and values."""

import shutil

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from tests.io.expression.test_vendors import CELLS, LONG, TABLES, tenx, write
from tests.support import ROOT, real_file

PLACES = [[10.5, 200], [30, 400]]
SPOTS = "AAAT,0,0,0,1,1\nAAAG,1,3,4,400,30\nAAAC,1,1,2,200,10.5\n"
HEADER = "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"
VISIUM = tenx("outs/filtered_feature_bc_matrix")
COSMX = "fov,cell_ID,cell_id,CenterX_local_px,CenterY_local_px,CenterX_global_px,CenterY_global_px\n"
COSMX += "2,1,c_2_1,5,5,30,400\n1,1,c_1_1,6,6,10.5,200\n"
RUNS = {
    "Visium": VISIUM | {"outs/spatial/tissue_positions.csv": HEADER + SPOTS},
    "first Visium": VISIUM | {"outs/spatial/tissue_positions_list.csv": SPOTS},
    "resaved": VISIUM
    | {"outs/spatial/tissue_positions.csv": "\ufeff" + (HEADER.upper() + SPOTS).replace(",", ";").replace(".", ",")},
    "GEO": {name.replace("x/", "GSM1_"): text for name, text in tenx("x").items()}
    | {"GSM1_tissue_positions_list.csv.gz": SPOTS, "GSM2_tissue_positions_list.csv.gz": SPOTS.replace("400", "7")},
    "Xenium": tenx("cell_feature_matrix")
    | {"cells.csv.gz": '"cell_id","x_centroid","y_centroid"\n"AAAG",30,400\n"AAAC",10.5,200\n'},
    "CosMx": {"L_exprMat_file.csv": TABLES["CosMx"][0], "L_metadata_file.csv": COSMX},
    "MERSCOPE": {
        "region_0/cell_by_gene.csv": TABLES["MERSCOPE"][0],
        "region_0/cell_metadata.csv": f"EntityID,fov,center_x,center_y\n{LONG[1]},,30,400\n{LONG[0]},,10.5,200\n",
    },
    "old MERSCOPE": {
        "cell_by_gene.csv": TABLES["old MERSCOPE"][0],
        "cell_metadata.csv": f",fov,center_x,center_y\n{LONG[1]},0,30,400\n{LONG[0]},0,10.5,200\n",
    },
}


@pytest.mark.parametrize("name", RUNS)
def test_folders(tmp_path, name):
    assert fb.read(write(tmp_path, RUNS[name])).obsm["spatial"].tolist() == PLACES


@pytest.mark.parametrize(
    ("name", "inner"),
    [
        ("Visium", "outs/filtered_feature_bc_matrix"),
        ("Visium", "outs/filtered_feature_bc_matrix/matrix.mtx.gz"),
        ("GEO", "GSM1_matrix.mtx.gz"),
        ("CosMx", "L_exprMat_file.csv"),
    ],
)
def test_a_matrix_that_is_named_finds_its_places(tmp_path, name, inner):
    assert fb.read(write(tmp_path, RUNS[name]) / inner).obsm["spatial"].tolist() == PLACES


@pytest.mark.parametrize("packed", [False, True])
def test_visium_hd_gives_the_bins_of_8_micrometres(tmp_path, packed):
    for size in (2, 8, 16):
        folder = write(tmp_path / f"run/binned_outputs/square_{size:03}um", tenx("filtered_feature_bc_matrix"))
        (folder / "spatial").mkdir()
        places = {"pxl_row_in_fullres": [size, 2], "pxl_col_in_fullres": [3.5, 4]}
        pd.DataFrame({"barcode": CELLS, **places}).to_parquet(folder / "spatial/tissue_positions.parquet")
    path = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "run") if packed else tmp_path / "run"
    assert fb.read(path).obsm["spatial"].tolist() == [[3.5, 8], [4, 2]]
    assert fb.read(path, part="016um").obsm["spatial"][0, 1] == 16


def test_xenium_once_wrote_its_names_as_bytes(tmp_path):
    table = pd.DataFrame(PLACES, columns=["x_centroid", "y_centroid"]).assign(cell_id=[b"AAAC", b"AAAG"])
    table.to_parquet(write(tmp_path, tenx("cell_feature_matrix")) / "cells.parquet")
    assert fb.read(tmp_path).obsm["spatial"].tolist() == PLACES


def test_runs_keep_their_own_places_and_metadata_may_be_a_sheet(tmp_path):
    runs = [write(tmp_path / name, RUNS[name]) for name in ("Visium", "Xenium")]
    assert fb.read(runs).obsm["spatial"].tolist() == PLACES * 2
    write(tmp_path, {"counts.csv": TABLES["CosMx"][0], "about.csv": COSMX})
    assert fb.read(tmp_path / "counts.csv", tmp_path / "about.csv").obsm["spatial"].tolist() == PLACES


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("tissue_positions.parquet", "PAR1", "cannot be read"),
        ("tissue_positions.csv", "barcode,a\nAAAC,1\n", "lack the names of the cells, or their coordinates"),
        ("tissue_positions.csv", HEADER + SPOTS.replace("AA", "TT"), "has none of them"),
    ],
)
def test_a_useless_file_is_named(tmp_path, file, text, cause):
    with pytest.warns(fb.FasjemWarning, match=f"no places, since {file} .*{cause}|no places, since {file} {cause}"):
        assert not fb.read(write(tmp_path, VISIUM | {f"outs/spatial/{file}": text})).obsm


@pytest.mark.parametrize(("shift", "n_genes", "taken"), [(0, 500, True), (-20, 500, False), (0, 9000, False)])
def test_x_and_y_may_be_an_embedding(tmp_path, shift, n_genes, taken):
    obs = pd.DataFrame(np.add(PLACES, shift), CELLS, ["x", "y"])
    ad.AnnData(np.ones((2, n_genes)), obs=obs).write_h5ad(tmp_path / "cells.h5ad")
    assert ("spatial" in fb.read(tmp_path / "cells.h5ad").obsm) == taken


@pytest.mark.parametrize("part", ["cropped", "visium", "beads", "outlines", "experiment"])
def test_r_objects(part):
    adata = fb.read(ROOT / "tests/stored/r/tissue.RData", part=part)
    expected = np.arange(1, 21)[:, None] * [1.0, 2] + [0, 100]
    expected[-1] *= np.nan if part == "beads" else 1
    np.testing.assert_allclose(adata.obsm["spatial"], expected)
    assert list(adata.obs.get("section", [])) == (["A"] * 12 + ["B"] * 8) * (part == "visium")


def test_a_real_object_with_its_places_among_the_annotations():
    adata = fb.read(real_file("r_objects/seurat4_cosmx.rda"))
    np.testing.assert_array_equal(adata.obsm["spatial"], adata.obs[["x", "y"]])
