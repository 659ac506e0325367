"""Instruments' and portals' layouts, with invented names and values."""

import gzip
import io
import shutil
from contextlib import nullcontext, suppress

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import mmwrite

import fasjem_bio as fb
from fasjem_bio.io.archives import FileFormatError

GENES, CELLS, COUNTS = ["JUN", "FOS", "NA"], ["AAAC", "AAAG"], np.array([[1, 3, 5], [2, 4, 6]])


def market(values):
    mmwrite(text := io.BytesIO(), sparse.coo_matrix(values))
    return text.getvalue().decode()


def lines(rows):
    return "".join(f"{row}\n" for row in rows)


def tenx(folder, counts=COUNTS, cells=CELLS):
    features = lines(f"E{gene}\t{gene}\tGene Expression" for gene in GENES)
    files = {"matrix.mtx.gz": market(counts.T), "features.tsv.gz": features, "barcodes.tsv.gz": lines(cells)}
    return {f"{folder}/{name}": text for name, text in files.items()}


def parse(folder, counts=COUNTS, matrix="count_matrix.mtx"):
    genes = lines(["gene_id,gene_name,genome", *(f"E{gene},{gene.replace('NA', '')},hg38" for gene in GENES)])
    files = {matrix: market(counts), "all_genes.csv": genes.replace("ENA", "NA")}
    return {f"{folder}/{k}": v for k, v in (files | {"cell_metadata.csv": "bc_wells,sample\nAAAC,a\nAAAG,b\n"}).items()}


def bustools(stem, counts=COUNTS, kinds=("",)):
    names = {".genes.txt": lines(f"E{gene}" for gene in GENES), ".genes.names.txt": lines(GENES)}
    matrices = {f"{kind}.mtx": market(counts if kind in ("", ".total") else 9 * counts) for kind in kinds}
    return {stem + end: text for end, text in (names | matrices | {".barcodes.txt": lines(CELLS)}).items()}


def alevin(counts, genes):
    texts = {".mtx": market(counts), "_cols.txt": lines(genes), "_rows.txt": lines(CELLS)}
    return {f"alevin/quants_mat{end}": text for end, text in texts.items()}


OTHER = 9 * COUNTS
FOLDERS = {
    "raw and filtered": tenx("outs/filtered_feature_bc_matrix") | tenx("outs/raw_feature_bc_matrix", OTHER),
    "multi": tenx("outs/per_sample_outs/a/count/sample_filtered_feature_bc_matrix")
    | tenx("outs/per_sample_outs/a/count/sample_raw_feature_bc_matrix", OTHER)
    | tenx("outs/multi/count/raw_feature_bc_matrix", OTHER),
    "STARsolo": tenx("Solo.out/Gene/filtered")
    | {k: v for each in ("Gene/raw", "GeneFull/filtered", "SJ/raw") for k, v in tenx(f"Solo.out/{each}", OTHER).items()}
    | {"Solo.out/Gene/raw/UniqueAndMult-EM.mtx": "", "Solo.out/Velocyto/filtered/spliced.mtx": ""},
    "Xenium": tenx("cell_feature_matrix") | {"cell_feature_matrix.zarr.zip": "", "transcripts.csv.gz": "cell_id\n"},
    "Parse": parse("all-sample/DGE_filtered")
    | parse("all-sample/DGE_unfiltered", OTHER)
    | parse("a/DGE_filtered", OTHER),
    "old Parse": parse("DGE_filtered", matrix="DGE.mtx"),
    "kb": bustools("counts_filtered/cells_x_genes") | bustools("counts_unfiltered/cells_x_genes", OTHER),
    "kb nac": bustools("counts_filtered/cells_x_genes", kinds=(".total", ".mature", ".nascent")),
    "bustools": bustools("spliced") | bustools("unspliced", OTHER),
    "alevin-fry": alevin(COUNTS, GENES),
    "alevin-fry USA": alevin(
        np.hstack([COUNTS - 1, OTHER, COUNTS**0]), [gene + state for state in ("", "-U", "-A") for gene in GENES]
    ),
}
LONG = ["1234567890123456789001", "1234567890123456789002"]
TABLES = {
    "CosMx": ("fov,cell_ID,JUN,FOS,NA,NegPrb1\n1,0,9,9,9,9\n1,1,1,3,5,0\n2,1,2,4,6,1\n", ["1_1", "1_2"]),
    "retyped CosMx": ("JUN,FOS,NA,Cell Id,FOV\n9,9,9,0.0,1.0\n1,3,5,1.0,1.0\n2,4,6,1.0,2.0\n", ["1_1", "1_2"]),
    "AtoMx": (
        "fov,cell_ID,cell,JUN,FOS,NA,Negative1,SystemControl2\n1,7,c_1,1,3,5,0,0\n2,7,c_2,2,4,6,0,0\n",
        ["7_1", "7_2"],
    ),
    "MERSCOPE": (f"cell,JUN,FOS,NA,Blank-0\n{LONG[0]},1.0,3.0,5.0,0.0\n{LONG[1]},2.0,4.0,6.0,1.0\n", LONG),
    "old MERSCOPE": (f",JUN,FOS,Blank-1,NA\n{LONG[0]},1,3,0,5\n{LONG[1]},2,4,0,6\n", LONG),
    "Rhapsody": (
        "####\n## Sample: a, b\n####\nCell_Index,CD3|X|pAbO,JUN,FOS,NA\n88,9,1,3,5\n31,9,2,4,6\n",
        ["88", "31"],
    ),
    "BED": (
        "#chr\tstart\tend\tgene_id\tS1\tS2\n1\t5\t6\tJUN\t1\t2\nX\t7\t8\tFOS\t3\t4\n2\t1\t2\tNA\t5\t6\n",
        ["S1", "S2"],
    ),
    "QTLtools": (
        "#Chr\tstart\tend\tpid\tgid\tstrand\tS1\tS2\n"
        + lines(f"1\t5\t6\t{gene}\tg\t+\t{a}\t{b}" for gene, a, b in zip(GENES, *COUNTS, strict=True)),
        ["S1", "S2"],
    ),
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return folder


def check(adata, cells=CELLS, genes=GENES):
    assert (list(adata.obs_names), list(adata.var_names)) == (cells, genes)
    assert adata.to_df().to_numpy().tolist() == COUNTS.tolist()


@pytest.mark.parametrize("packing", [None, "zip", "gztar"])
@pytest.mark.parametrize("name", FOLDERS)
def test_folders_and_their_archives(tmp_path, name, packing):
    folder = write(tmp_path / "run", FOLDERS[name])
    check(adata := fb.read(shutil.make_archive(tmp_path / "all", packing, tmp_path, "run") if packing else folder))
    assert sparse.issparse(adata.X)
    adata.write_h5ad(tmp_path / "saved.h5ad")


def test_xeniums_folder_with_only_its_archive(tmp_path):
    shutil.make_archive(
        tmp_path / "outs/cell_feature_matrix", "gztar", write(tmp_path / "x", tenx("cell_feature_matrix"))
    )
    check(fb.read(tmp_path / "outs"))
    check(fb.read(shutil.make_archive(tmp_path / "outs", "zip", tmp_path / "outs")))


def test_part_chooses_and_empty_droplets_are_mentioned(tmp_path, caplog):
    assert fb.read(write(tmp_path, FOLDERS["STARsolo"]), part="GeneFull").X.sum() == OTHER.sum()
    assert "empty droplets" not in caplog.text
    assert fb.read(tmp_path, part="raw").X.sum() == OTHER.sum()
    assert "empty droplets" in caplog.text


def test_the_samples_of_a_multi_run_are_joined(tmp_path):
    files = FOLDERS["multi"] | tenx("outs/per_sample_outs/b/count/sample_filtered_feature_bc_matrix", cells=["C", "G"])
    assert fb.read(write(tmp_path, files)).obs["sample"].tolist() == list("aabb")


def test_other_samples_are_not_guessed_between(tmp_path):
    with pytest.raises(FileFormatError, match="several matrices"):
        fb.read(write(tmp_path, tenx("a") | tenx("b")))


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    text, cells = TABLES[name]
    check(adata := fb.read(write(tmp_path, {"table": text}) / "table"), cells)
    adata.write_h5ad(tmp_path / "saved.h5ad")


@pytest.mark.parametrize(
    ("name", "sheet"),
    [("CosMx", "fov,cell_ID,type\n2,1,B\n1,1,T\n"), ("MERSCOPE", f"EntityID,fov,type\n{LONG[1]},1,B\n{LONG[0]},2,T\n")],
)
def test_tables_with_their_metadata(tmp_path, name, sheet):
    write(tmp_path, {"table.csv": TABLES[name][0], "sheet.csv": sheet})
    obs = fb.read(tmp_path / "table.csv", tmp_path / "sheet.csv").obs
    assert obs[["type", "fov"]].to_numpy().tolist() == [["T", 1 + (name != "CosMx")], ["B", 2 - (name != "CosMx")]]
    assert name == "CosMx" or obs["EntityID"].tolist() == LONG


def test_a_comment_with_commas_is_no_header(tmp_path):
    sheet = "####\n## Libraries: a, b\n####\nCell_Index,Sample_Tag,Sample_Name\n31,Tag02,B\n88,Tag01,T\n"
    write(tmp_path, {"table.csv": TABLES["Rhapsody"][0], "tags.csv": sheet})
    assert fb.read(tmp_path / "table.csv", tmp_path / "tags.csv").obs["Sample_Name"].tolist() == ["T", "B"]


@pytest.mark.parametrize("names", ["Cell_Index", "fov,cell_ID"])
def test_a_list_of_molecules_is_not_taken_for_cells(tmp_path, names):
    cells = [",".join([cell] * len(names.split(","))) for cell in "12"]
    rows = [f"{names},Gene,Reads,Molecules", *(f"{cell},{gene},9,2" for cell in cells for gene in GENES)]
    with pytest.raises(FileFormatError, match="many rows for each cell"):
        fb.read(write(tmp_path, {"long.csv": lines(rows)}) / "long.csv")


def test_kbs_matrices_without_their_total_are_chosen_by_name(tmp_path):
    write(tmp_path, bustools("cells_x_genes", kinds=(".mature", ".nascent", ".ambiguous")))
    write(tmp_path, {"cells_x_genes.mature.mtx": market(COUNTS)})
    with pytest.raises(FileFormatError, match=r"several matrices.*part"):
        fb.read(tmp_path)
    check(fb.read(tmp_path, part="mature"))
    check(fb.read(tmp_path / "cells_x_genes.mature.mtx"))


def test_what_many_files_have_in_common_is_said_once(tmp_path, caplog):
    files = {f"{name}.tsv": "N_unmapped\t9\t9\t9\nJUN\t1\t0\t1\nFOS\t2\t1\t1\n" for name in "abc"}
    assert fb.read([write(tmp_path, files) / name for name in files]).shape == (3, 2)
    assert caplog.text.count("unstranded") == caplog.text.count("set aside") == 1


def test_the_gdcs_files_are_one_sample_each(tmp_path):
    top = "# gene-model: GENCODE v36\ngene_id\tgene_name\tgene_type\tunstranded\tstranded_first\ttpm_unstranded\n"
    top += "N_unmapped\t\t\t90\t90\t\n"
    genes = ["JUN", "FOS", "MYC"]
    rows = ([f"E{gene}\t{gene}\tcoding\t{n}\t0\t0.5" for gene, n in zip(genes, row, strict=True)] for row in COUNTS)
    files = {f"{name}.counts.tsv": top + lines(each) for name, each in zip("ab", rows, strict=True)}
    sheet = pd.DataFrame({"File Name": list(files)[::-1], "Tissue Type": ["Tumor", "Normal"]})
    check(adata := fb.read([write(tmp_path, files) / name for name in files], sheet), ["a.counts", "b.counts"], genes)
    assert adata.obs["Tissue Type"].tolist() == ["Normal", "Tumor"]


def test_intensities_may_be_missing(tmp_path):
    adata = fb.read(write(tmp_path, {"a.csv": "gene,S1,S2\nJUN,21.5,NA\nFOS,,19.25\n"}) / "a.csv")
    np.testing.assert_array_equal(adata.X, [[21.5, np.nan], [np.nan, 19.25]])


class TestRunsThatReuseBarcodes:
    @pytest.fixture(params=[0, 12], ids=["all reused", "some reused"])
    def runs(self, request, tmp_path):
        pool = [f"{at:04b}{at:08b}".replace("0", "A").replace("1", "C") + "-1" for at in range(40)]
        runs = {"ctrl": pool[:16], "ifn_b": pool[request.param :][:16]}
        for run, cells in runs.items():
            write(tmp_path, tenx(run, np.ones((16, 3), int), cells))
        return runs

    @pytest.mark.parametrize(
        "form",
        ["{run}_{cell}", "{cell}_{one}", "{cell}-{zero}", "{cell}-{run}", "{bare}-{one}", "{run}:{bare}", "{cell}"],
    )
    def test_each_cell_gets_its_own_row(self, runs, tmp_path, form):
        rows = [
            (form.format(run=run, cell=cell, bare=cell[:-2], zero=at, one=at + 1), run, f"{run} {cell}")
            for at, (run, cells) in enumerate(runs.items())
            for cell in cells
        ]
        sheet = pd.DataFrame(rows[::-1], columns=["barcode", "orig.ident", "truth"])
        sheet["truth"] = pd.factorize(sheet["truth"])[0]
        obs = fb.read([tmp_path / run for run in runs], sheet if form == "{cell}" else sheet.iloc[:, [0, 2]]).obs
        assert obs["truth"].tolist() == list(range(31, -1, -1))

    def test_prefixes_that_name_no_run_go_by_the_barcodes_or_are_refused(self, runs, tmp_path):
        names = [f"{prefix}_{cell}" for prefix, cells in zip("yx", runs.values(), strict=True) for cell in cells]
        paths, sheet = [tmp_path / run for run in runs], pd.DataFrame({"truth": range(32)}, names)
        if runs["ctrl"] == runs["ifn_b"]:
            with pytest.raises(FileFormatError, match="cannot be told which is the run 'ctrl'"):
                fb.read(paths, sheet)
        else:
            assert fb.read(paths, sheet).obs["truth"].tolist() == list(range(32))


def test_pyscenics_loom(tmp_path):
    with h5py.File(tmp_path / "a.loom", "w") as file:
        file["matrix"], file["row_attrs/Gene"], file["col_attrs/CellID"] = COUNTS.T, GENES, CELLS
        file["row_attrs/Regulons"], file["col_attrs/RegulonsAUC"] = (np.ones(n, [("JUN(+)", "f8")]) for n in (3, 2))
    check(adata := fb.read(tmp_path / "a.loom"))
    assert list(adata.obsm["RegulonsAUC"]) == ["JUN(+)"]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("backed", [False, True])
@pytest.mark.parametrize("inside", [None, ".", "a.zarr"])
@pytest.mark.parametrize("kind", ["AnnData", "MuData"])
def test_zarr_stores_also_zipped(tmp_path, kind, inside, backed):
    data = ad.AnnData(pd.DataFrame(COUNTS, CELLS, GENES))
    if kind == "MuData":
        data = pytest.importorskip("mudata").MuData({"rna": data, "adt": ad.AnnData(pd.DataFrame(1, CELLS, ["CD3"]))})
    data.obs["type"] = ["T", "B"]
    data.write_zarr(path := tmp_path / "a.zarr")
    if inside:
        path = shutil.make_archive(tmp_path / "b.zarr", "zip", *([path] if inside == "." else [tmp_path, inside]))
    adata = fb.read(path, backed=backed)
    check(adata := adata.to_memory() if backed else adata)
    assert adata.obs["type"].tolist() == ["T", "B"]


@pytest.mark.parametrize("damaged", [None, "features.tsv.gz"])
def test_no_temporary_file_is_open_when_it_is_removed(tmp_path, monkeypatch, damaged):
    files = tenx("a") | (
        {f"a/{damaged}": '%%MatrixMarket matrix coordinate real general\n3 2 6\n1 "1\0\n'} if damaged else {}
    )
    archive, remove, held = shutil.make_archive(tmp_path / "a", "zip", write(tmp_path / "b", files)), shutil.rmtree, []

    def watched(folder, **options):
        held.append([each.path for each in psutil.Process().open_files() if each.path.startswith(str(folder))])
        remove(folder, **options)

    monkeypatch.setattr(shutil, "rmtree", watched)
    with pytest.raises(FileFormatError) if damaged else nullcontext():
        fb.read(archive)
    assert held == [[]]


@settings(max_examples=200)
@given(
    st.sampled_from([*FOLDERS, *TABLES]), st.integers(0, 999), st.integers(0, 20), st.text('\t\n,"#-.19e', max_size=4)
)
def test_damage_gives_a_matrix_or_a_clear_error(tmp_path_factory, name, at, length, inserted):
    files = dict(FOLDERS[name]) if name in FOLDERS else {"table": TABLES[name][0]}
    text = files[victim := list(files)[at % min(len(files), 3)]]
    files[victim] = text[: at % len(text)] + inserted + text[at % len(text) + length :]
    folder = write(tmp_path_factory.mktemp("damaged"), files)
    with suppress(FileFormatError):
        adata = fb.read(folder if name in FOLDERS else folder / "table")
        assert (adata.var_names.is_unique, np.isinf(adata.to_df().to_numpy(float)).any()) == (True, False)
