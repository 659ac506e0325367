"""GEO's files and bulk tables. The layouts are those of public files, and the contents are invented."""

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse

import fasjem_bio as fb
from fasjem_bio.io.archives import FileFormatError
from tests.support import ROOT

SERIES = """!Series_title\t"A study"
!Sample_title\t"first"\t"second"\t"third"
!Sample_geo_accession\t"GSM1"\t"GSM2"\t"GSM3"
!Sample_characteristics_ch1\t"tissue: lung"\t"age: 61"\t"tissue: skin"
!Sample_characteristics_ch1\t""\t"tissue: lung"\t"age: 40"
!Sample_description\t"RNA"\t"RNA"\t"RNA"
!Sample_description\t"lib_c"\t"lib_a"\t"lib_b"
!series_matrix_table_begin
"ID_REF"\t"GSM1"\t"GSM2"\t"GSM3"
{}!series_matrix_table_end
"""
DATA_SET = """^DATABASE = Geo
^DATASET = GDS1
!dataset_title = A "study", of two
^SUBSET = GDS1_1
!subset_description = lung
!subset_sample_id = GSM1,GSM3
!subset_type = tissue
^SUBSET = GDS1_2
!subset_description = skin
!subset_sample_id = GSM2
!subset_type = tissue
^DATASET = GDS1
#GSM1 = Value for GSM1: first
!dataset_table_begin
ID_REF\tIDENTIFIER\tGSM2\tGSM1\tGSM3\tGI
1_at\tJUN\t1.5\t2.5\t3.5\t1234
2_at\tFOS\t4.5\t5.5\t6.5\t
3_at\tTBP\tnull\t1.5\t1.5\t77
!dataset_table_end
"""


def test_a_series_keeps_what_only_some_samples_have(tmp_path):
    (path := tmp_path / "series.txt").write_text(SERIES.format("JUN\t1.5\t2.5\t3.5\nFOS\t1.5\t2.5\t3.5\n"))
    obs = fb.read(path).obs
    assert obs["tissue"].tolist() == ["lung", "lung", "skin"]
    np.testing.assert_array_equal(obs["age"], [np.nan, 61, 40])


@pytest.mark.parametrize(
    "header", ["GSM3,GSM1,GSM2", "third,first,second", "lib_b,lib_c,lib_a", "GSM3_x,GSM1_y,GSM2_z"]
)
def test_a_series_is_the_sheet_of_its_counts(header, tmp_path):
    (sheet := tmp_path / "series.txt").write_text(SERIES.format(""))
    (counts := tmp_path / "counts.csv").write_text(f"gene,{header}\nJUN,1,2,3\nFOS,4,5,6\n")
    assert fb.read(counts, samples=sheet).obs["tissue"].tolist() == ["skin", "lung", "lung"]
    with pytest.raises(FileFormatError, match="pass this file as its samples"):
        fb.read(sheet)


def test_a_data_set_has_its_subsets(tmp_path):
    (path := tmp_path / "GDS1_full.soft").write_text(DATA_SET)
    with pytest.warns(fb.FasjemWarning, match="1 of the 3 probes"):
        adata = fb.read(path)
    assert adata.obs["tissue"].to_dict() == {"GSM2": "skin", "GSM1": "lung", "GSM3": "lung"}
    assert adata.to_df().to_dict("list") == {"JUN": [1.5, 2.5, 3.5], "FOS": [4.5, 5.5, 6.5]}
    path.write_text(DATA_SET.removesuffix("!dataset_table_end\n"))
    with pytest.raises(FileFormatError, match="cut off"):
        fb.read(path)


def write_run(folder, prefix, order, genes_prefix):
    """The gene with the id En has n counts in each cell, and E1 and E2 have one symbol."""
    io.mmwrite(folder / f"{prefix}matrix.mtx", sparse.coo_array(np.tile(np.array(order)[:, None], 2)))
    (folder / f"{prefix}barcodes.tsv").write_text(f"{prefix}A\n{prefix}C\n")
    (folder / f"{genes_prefix}features.tsv").write_text(
        "".join(f"E{n}\t{'JUN' if n == 3 else 'TBCE'}\n" for n in order)
    )
    return folder / f"{prefix}matrix.mtx"


def test_runs_that_share_their_features(tmp_path):
    runs = [write_run(tmp_path, prefix, [1, 2, 3], "GSE1_") for prefix in ("GSM1_a_", "GSM2_b_")]
    assert fb.read(runs).shape == (4, 3)
    assert fb.read(tmp_path).obs["sample"].tolist() == ["GSM1_a", "GSM1_a", "GSM2_b", "GSM2_b"]


def test_repeated_symbols_are_joined_by_id_or_not_at_all(tmp_path):
    adata = fb.read([write_run(tmp_path, "a_", [1, 2, 3], "a_"), write_run(tmp_path, "b_", [3, 2, 1], "b_")])
    assert (adata.X.toarray() == [1, 2, 3]).all()
    assert adata.var["gene_ids"].to_dict() == {"TBCE": "E1", "TBCE-1": "E2", "JUN": "E3"}
    (tmp_path / "a.csv").write_text("gene,S1\nTBCE,1\nTBCE,2\nJUN,3\n")
    (tmp_path / "b.csv").write_text("gene,S2\nJUN,3\nTBCE,2\nTBCE,1\n")
    with pytest.raises(FileFormatError, match="which copy of 'TBCE'"):
        fb.read([tmp_path / "a.csv", tmp_path / "b.csv"])


@pytest.mark.parametrize(
    "about",
    [
        "gene start end",
        "chr start end gene",
        "contig left right gene_id strand",
        "gene_id scaffold txS txE",
        "gene NCBI",
        "seqname from to GeneID",
        "gene",
    ],
)
@pytest.mark.parametrize("samples", [["S1", "S2", "S3"], ["Before", "Mid", "Stop"]])
def test_annotations_are_told_from_samples_by_their_values(about, samples, tmp_path):
    rng, number = np.random.default_rng(0), np.arange(200)
    starts, counts = rng.integers(10**8, size=200), rng.poisson(rng.lognormal(4, 2, (200, 1)), (200, 3))
    kinds = {
        "gene gene_id": [f"ENSG{at:011}" for at in number],
        "GeneID NCBI": rng.permutation(30_000)[:200] + 1,
        "chr contig scaffold seqname": [f"chr{at // 40}" for at in number],
        "start left txS from": starts,
        "end right txE to": starts + 5000,
        "strand": "+",
    }
    table = pd.DataFrame({name: next(kinds[each] for each in kinds if name in each.split()) for name in about.split()})
    table.join(pd.DataFrame(counts, columns=samples)).to_csv(path := tmp_path / "counts.tsv", sep="\t", index=False)
    adata = fb.read(path)
    assert (adata.obs_names.tolist(), adata.var_names.str.fullmatch(r"ENSG\d+|\d+").all()) == (samples, True)
    np.testing.assert_array_equal(adata.X, counts.T)


def test_samples_named_start_and_end(tmp_path):
    (path := tmp_path / "course.csv").write_text("gene,Start,Mid,End\nJUN,5,6,9\nFOS,7,3,2\n")
    assert fb.read(path).obs_names.tolist() == ["Start", "Mid", "End"]


def test_a_tibble():
    assert fb.read(ROOT / "tests/stored/r/tibble.rds").to_df().to_dict("index") == {
        "S1": {"JUN": 5, "FOS": 0, "TBP": 2},
        "S2": {"JUN": 1, "FOS": 7, "TBP": 0},
    }
