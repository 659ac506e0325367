import gzip
import logging
import shutil
import sys
import zipfile
from contextlib import suppress
from datetime import datetime

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import io, sparse

import fasjem_bio as fb
from fasjem_bio.io import workbook
from fasjem_bio.io.archives import FileFormatError
from tests.support import tolerates
from tests.support.formats import EXPRESSION

GENES, COUNTS = ["JUN", "FOS", "NA"], np.array([[1, 3, 5], [2, 4, 6]])


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def check(adata, cells=("S1", "S2"), *, is_sparse=False):
    assert (list(adata.obs_names), list(adata.var_names)) == (list(cells), GENES)
    assert sparse.issparse(adata.X) == is_sparse
    assert adata.to_df().to_numpy().tolist() == COUNTS.tolist()


@pytest.mark.parametrize("name", EXPRESSION)
@pytest.mark.parametrize("packed", [False, True])
def test_tables_of_pipelines(write, name, packed, caplog, recwarn):
    text = EXPRESSION[name].encode()
    with caplog.at_level(logging.WARNING, "fasjem_bio"):
        adata = fb.read(write("table", gzip.compress(text.replace(b"\n", b"\r\n")) if packed else text))
    check(adata)
    assert ("Left out 1 of the 4 probes" in str(recwarn.pop().message)) if name == "GEO" else "set aside" in caplog.text
    assert not recwarn
    adata.write_h5ad(write("saved.h5ad", ""))


@tolerates("Left out 1 of the 4 probes")
def test_what_is_set_aside_is_kept(write):
    assert fb.read(write("a", EXPRESSION["featureCounts"])).var["Length"].tolist() == [81, 4, 6]
    assert fb.read(write("a", EXPRESSION["HTSeq"])).obs["__no_feature"].tolist() == [90, 80]
    assert fb.read(write("a", EXPRESSION["GEO"])).obs.to_dict("list") == {"tissue": ["lung", "gut"], "age": [5, 3]}


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("{}.txt", "{gene}\t{count}\n"),
        ("{}/quant.sf", "{gene}\t90\t70.5\t1000.5\t{count}.000\n"),
        ("{}/ReadsPerGene.out.tab", "{gene}\t{count}\t0\t{count}\n"),
    ],
)
def test_one_file_a_sample(write, name, line):
    top = "Name\tLength\tEffectiveLength\tTPM\tNumReads\n" * ("quant" in name) + "N_unmapped\t9\t9\t9\n" * (
        "tab" in name
    )
    texts = [top + "".join(line.format(gene=g, count=n) for g, n in zip(GENES, row, strict=True)) for row in COUNTS]
    check(fb.read([write(name.format(sample), text) for sample, text in zip(("S1", "S2"), texts, strict=True)]))


def test_an_unknown_column_that_is_no_count_is_set_aside(write):
    table = pd.DataFrame(np.arange(20).reshape(2, 10), columns=[f"gene{n}" for n in range(10)]).assign(stress=[0.5, -1])
    assert list(fb.read(write("a.csv", table.to_csv())).obs.columns) == ["stress"]


def test_repeats_and_dates_among_the_genes(write):
    with pytest.warns(fb.FasjemWarning, match="into dates: '1-Mar', '1-Mar', '44256'"):
        adata = fb.read(
            write("a.csv", "gene,a,b\n" + "".join(f"{g},1,2\n" for g in ["1-Mar", "1-Mar", "44256", *GENES]))
        )
    assert adata.var_names.is_unique


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.rds", "x", "saveRDS"),
        ("a.qs", "x", "Load it in R"),
        ("a.h5seurat", "x", "SeuratDisk"),
        ("a.xls", b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        ("a.h5ad.gz", "x", "Unpack it"),
        ("a.loom", "x", "damaged"),
        ("a.gct", EXPRESSION["GCT 1.2"].rsplit("NA", 1)[0], "3 genes and 2 samples are declared"),
        ("geo.txt", EXPRESSION["GEO"].rsplit("!", 1)[0], "cut off"),
        (
            "geo.txt",
            '!Series_x\t1\n!series_matrix_table_begin\n"ID_REF"\t"S1"\n!series_matrix_table_end',
            "supplementary",
        ),
    ],
)
def test_what_cannot_be_read_says_what_to_do(write, name, content, message):
    with pytest.raises(FileFormatError, match=message):
        fb.read(write(name, content))


class TestSheets:
    TABLE = "gene,{},{}\nJUN,1,2\nFOS,3,4\nNA,5,6\n"

    @pytest.mark.parametrize(
        ("cells", "listed"),
        [
            (("S1", "S2"), ("S1", "S2")),
            (("/data/S1.sorted.bam", "S2_Aligned.sortedByCoord.out.bam"), ("S1", "S2")),
            (("X1.a", "X2.a"), ("1-a", "2-a")),
            (("AAAC-1", "AAAG-1"), ("AAAC", "AAAG")),
        ],
    )
    def test_names_are_found_in_any_column_and_spelling(self, write, cells, listed):
        sheet = f"run,tissue,library,age\nR9,T\N{NO-BREAK SPACE}zone,{listed[1]},30\nR8,gut,{listed[0]},4.5\n"
        adata = fb.read(write("a.csv", self.TABLE.format(*cells)), write("sheet.csv", sheet))
        check(adata, cells)
        assert adata.obs[["tissue", "age"]].to_numpy().tolist() == [["gut", 4.5], ["T zone", 30]]

    def test_what_does_not_match_is_counted(self, write):
        with pytest.warns(fb.FasjemWarning, match="1 of the 2.*Left out the 1 that it lacks: 'S1'.*2 of its rows"):
            adata = fb.read(write("a.csv", self.TABLE.format("S1", "S2")), pd.DataFrame({"x": 1}, ["S2", "S3", "S4"]))
        assert adata.X.tolist() == [COUNTS[1].tolist()]

    @pytest.mark.parametrize("backed", [False, True])
    def test_a_sheet_of_samples_labels_their_cells(self, write, backed):
        obs = pd.DataFrame({"donor": ["d2", "d1", "d2"]}, list("abc"))
        ad.AnnData(np.ones((3, 2)), obs=obs).write_h5ad(path := write("a.h5ad", ""))
        adata = fb.read(path, write("sheet.csv", "id,state\nd1,well\nd2,ill\n"), backed=backed)
        assert (adata.obs["state"].tolist(), adata.isbacked) == (["ill", "well", "ill"], backed)

    @pytest.mark.parametrize(
        ("sheet", "message"),
        [
            ("id,x\nT1,a\nT2,b\n", "No column of sheet.csv has the names"),
            ("id,x\nS1,a\nS2,b\nS2,c\n", "repeats 'S2'"),
            ("id,partner\nS1,S2\nS2,S1\n", "different orders"),
        ],
    )
    def test_faults(self, write, sheet, message):
        with pytest.raises(FileFormatError, match=message):
            fb.read(write("a.csv", self.TABLE.format("S1", "S2")), write("sheet.csv", sheet))


class TestCellRanger:
    @pytest.fixture(params=["genes.tsv", "features.tsv", "features.tsv.gz", "GSM1_features.tsv.gz"])
    def folder(self, write, request):
        prefix, packed = "GSM1_" * ("GSM" in request.param), request.param.endswith(".gz")
        io.mmwrite(path := write("plain.mtx", ""), sparse.coo_matrix(COUNTS.T))
        features = "".join(
            f"E{gene}\t{gene}" + "\tGene Expression" * ("feat" in request.param) + "\n" for gene in GENES
        )
        names = [f"{prefix}{name}{'.gz' * packed}" for name in ("matrix.mtx", "barcodes.tsv")]
        for name, text in zip([*names, request.param], (path.read_text(), "S1\nS2\n", features), strict=True):
            path = write(f"outs/filtered/hg19/{name}", gzip.compress(text.encode()) if packed else text)
        return path.parent

    def test_folders_and_archives(self, folder, tmp_path):
        archive = shutil.make_archive(tmp_path / "all", "gztar", folder.parent)
        shutil.copytree(folder, tmp_path / "outs/raw/hg19")
        for path in (folder, tmp_path / "outs", next(folder.glob("*.mtx*")), archive):
            check(fb.read(path), is_sparse=True)

    def test_files_that_do_not_belong_together(self, folder):
        next(folder.glob("*barcodes*")).write_text("S1\n")
        with pytest.raises(FileFormatError, match="from different runs"):
            fb.read(folder)

    def test_several_runs_are_joined(self, folder, tmp_path):
        adata = fb.read([shutil.copytree(folder, tmp_path / run / "filtered") for run in ("ill", "well")])
        assert (adata.obs["file"].tolist(), adata.obs_names.is_unique) == (["ill", "ill", "well", "well"], True)
        assert (sparse.issparse(adata.X), list(adata.var_names), "gene_ids" in adata.var) == (True, GENES, True)

    @pytest.mark.parametrize("version", [2, 3])
    def test_h5(self, tmp_path, version):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            for name, genes in (
                {"matrix": slice(3)}.items() if version == 3 else (("hg19", slice(2)), ("mm10", slice(2, 3)))
            ):
                matrix, symbols = sparse.csr_matrix(COUNTS[:, genes], dtype=np.int32), np.array(GENES[genes], "S")
                group = file.create_group(name)
                group.update({part: getattr(matrix, part) for part in ("data", "indices", "indptr")})
                group.update(shape=matrix.shape[::-1], barcodes=np.array(["S1", "S2"], "S"))
                new = {"features/id": symbols, "features/name": symbols, "features/feature_type": np.full(3, b"x")}
                group.update(new if version == 3 else {"genes": symbols, "gene_names": symbols})
        check(fb.read(tmp_path / "a.h5"), is_sparse=True)


def test_loom(tmp_path):
    with h5py.File(tmp_path / "cells", "w") as file:
        file["matrix"] = file["layers/spliced"] = COUNTS.T
        file["row_attrs/Gene"], file["col_attrs/CellID"] = np.array(GENES, "S"), ["S1", "S2"]
        file["col_attrs/type"], file["col_attrs/umap"] = np.array(["na&#239;ve", "B"], "S"), np.eye(2)
    adata = fb.read(tmp_path / "cells")
    check(adata, is_sparse=True)
    assert (adata.obs.to_dict("list"), list(filter(None, adata.layers))) == ({"type": ["naïve", "B"]}, ["spliced"])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_h5mu(tmp_path):
    mudata = pytest.importorskip("mudata")
    rna = ad.AnnData(pd.DataFrame(COUNTS, ["S1", "S2"], GENES))
    both = mudata.MuData({"adt": ad.AnnData(pd.DataFrame(1, ["S0", "S2", "S1"], ["CD3"])), "RNA": rna})
    both.obs["type"] = both.obs_names.str.lower()
    both.write(tmp_path / "a.h5mu")
    check(adata := fb.read(tmp_path / "a.h5mu"))
    assert adata.obs["type"].tolist() == ["s1", "s2"]
    assert fb.read(tmp_path / "a.h5mu", part="adt").shape == (3, 1)


class TestExcel:
    @pytest.fixture
    def book(self, tmp_path):
        book = pytest.importorskip("openpyxl").Workbook()
        for row in (["Table 1"], [], [None, "S1", "S2"], *zip(GENES, *COUNTS.tolist(), strict=True)):
            book.active.append(row)
        return book

    def read(self, book, folder, **options):
        book.save(folder / "a.xlsx")
        return fb.read(folder / "a.xlsx", **options)

    def test_worksheets(self, book, tmp_path):
        book.create_sheet("notes", 0).append(["About this table"])
        check(self.read(book, tmp_path, part="Sheet"))
        book.move_sheet("notes", 1)
        with pytest.warns(fb.FasjemWarning, match="and not 'notes'"):
            check(self.read(book, tmp_path))

    def test_dates_and_three_decimals(self, book, tmp_path):
        book.active.append([datetime(2026, 3, 1), 1.234, 5])
        with pytest.warns(fb.FasjemWarning, match="into dates: '2026-03-01'"):
            assert self.read(book, tmp_path).X[0, -1] == 1.234

    def test_limits_and_a_missing_library(self, book, tmp_path, monkeypatch):
        book.active["XFD9"] = book.active["A90000"] = 1
        with pytest.raises(FileFormatError, match="past the limit"):
            self.read(book, tmp_path)
        monkeypatch.setitem(sys.modules, "openpyxl", None)
        with pytest.raises(ImportError, match="pip install openpyxl"):
            fb.read(tmp_path / "a.xlsx")
        with zipfile.ZipFile(tmp_path / "a.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/padding.xml", b" " * 10**8)
        with pytest.raises(FileFormatError, match=f"{workbook.MAX_CELLS:,} cells"):
            fb.read(tmp_path / "a.xlsx")


@settings(max_examples=300)
@given(
    st.sampled_from(list(EXPRESSION)), st.integers(0, 300), st.integers(0, 30), st.text('\t\n,"#!.1aN_ ', max_size=6)
)
@tolerates("Left out .* probes", ".* has labels for", "By their names")
def test_damage_gives_finite_values_or_a_clear_error(tmp_path_factory, name, at, length, inserted):
    path, text = tmp_path_factory.getbasetemp() / "damaged", EXPRESSION[name]
    path.write_text(text[: at % len(text)] + inserted + text[at % len(text) + length :])
    for samples in (None, path):
        with suppress(FileFormatError):
            adata = fb.read(path, samples)
            assert not np.isinf(adata.X).any()
            assert adata.var_names.is_unique
            assert adata.X.size > 0
