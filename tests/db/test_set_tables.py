"""Sets and regulons in the layouts of other tools. The contents are invented."""

import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.db.gene_sets import read_gene_sets, read_modules
from fasjem_bio.io.archives import FileFormatError
from fasjem_bio.io.spreadsheet import write_delimited

SETS = {"blue": ["JUN", "FOS", "ATF3"], "red": ["CD3E", "CD2"]}
ROWS = [(name, gene) for name, genes in SETS.items() for gene in genes]


def lines(header, form, *more):
    return header + "".join(form.format(*row, at=at) for at, row in enumerate([*ROWS, *more], start=1))


FILES = {
    "columns.csv": "blue,red\nJUN,CD3E\nFOS,CD2\nATF3,\n",
    "ragged.tsv": "My sets\n\nblue\tred\nJUN\tCD3E\nFOS\tCD2\nATF3\n",
    "cnmf.txt": "\tblue\tred\n0\tJUN\tCD3E\n1\tFOS\tCD2\n2\tATF3\t\n",
    "from_r.txt": '"blue" "red"\n"1" "JUN" "CD3E"\n"2" "FOS" "CD2"\n"3" "ATF3" NA\n',
    "sets.gmx": "blue\tred\nna\thttps://example.org\nJUN\tCD3E\nFOS\tCD2\nATF3\t\n",
    "gmt.txt": "blue\tearly genes\tJUN\tFOS\tATF3\nred\tT cells\tCD3E\tCD2\n",
    "decoupler.csv": lines("source,target,weight\n", "{},{},0.{at}\n"),
    "msigdbr.csv": lines(
        "gs_cat,gs_id,gs_name,ensembl_gene,gene_symbol,human_gene_symbol\n", "H,M{0},{0},E{at},{1},x{at}\n"
    ),
    "wgcna.csv": lines(
        ",substanceBXH,geneSymbol,moduleColor,GS.weight\n", "{at},M{at},{1},{0},0.{at}\n", ("grey", "TBP")
    ),
    "colours.txt": lines("x\n", "{1}\t{0}\n", ("grey", "TBP")),
    "hdwgcna.csv": lines(",gene_name,module,color,kME_grey\n", "{1},{1},{0},{0},0.1\n", ("grey", "TBP")),
    "banner.csv": lines("Sets,,Genes\nsource,weight,target\n", "{},0.{at},{}\n"),
    "note.csv": "blue,red,checked\nJUN,CD3E,yes\nFOS,CD2,yes\nATF3,,yes\n",
    "padded.csv": lines("gene_name,module,\n", "{at},{1},{0}\n"),
    "reordered.csv": lines("gene_name,module,\n", "{1},{0},{at}\n"),
    "other_words.csv": lines("Gen;Familie\n", "{1};{0}\n"),
    "no_header.tsv": lines("", "{}\t{}\n"),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_gives_the_same_sets(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    assert dict(read_gene_sets(tmp_path / name)) == SETS


def test_frames_and_workbooks(tmp_path):
    wide, long = (
        pd.DataFrame({name: pd.Series(genes) for name, genes in SETS.items()}),
        pd.DataFrame(ROWS, columns=["term", "gene"]),
    )
    wide.to_excel(tmp_path / "sets.xlsx", index=False)
    for source in (wide, long, long.set_index("gene"), long.set_index("gene")["term"], tmp_path / "sets.xlsx"):
        assert dict(read_gene_sets(source)) == SETS


def test_zero_is_no_module_only_among_wgcnas_labels():
    table = pd.DataFrame({"gene": list("ABCDE"), "module": [0, 0, 1, 1, -1]})
    assert list(read_gene_sets(table)) == ["0", "1"]
    assert list(read_gene_sets(table.rename(columns={"module": "moduleLabels"}))) == ["1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",JUN,FOS\n1,0.5,0.1\n2,0.2,0.3\n", "holds scores"),
        ("a,b,c\nx,u,JUN\nx,u,FOS\ny,v,TBP\ny,v,CD2\n", "Cannot tell the sets from the genes"),
        ("a,a\nJUN,FOS\n", "repeat the heading"),
    ],
)
def test_unclear_tables_are_refused(text, message, tmp_path):
    (tmp_path / "sets.csv").write_text(text)
    with pytest.raises(FileFormatError, match=message):
        read_modules(tmp_path / "sets.csv")


@pytest.mark.parametrize("suffix", [".tsv", ".csv"])
def test_what_we_write_reads_back_whole(suffix, tmp_path):
    genes = ["=A1", "-B", "@C", "+D,E", "'=F", "'G", "NA", "#H", "007"]
    table = pd.DataFrame(
        {"gene": genes, "module": 0, "core": [True, False] * 4 + [True], "correlation": 0.5, "name": "=A1/-B"}
    )
    write_delimited(table, path := tmp_path / f"members{suffix}")
    pd.testing.assert_frame_equal(read_modules(path), table, check_dtype=False)
    write_delimited(pd.DataFrame({"source": genes[:5], "target": "JUN"}), path)
    assert set(fb.db.read(path).genes) == set(fb.db.read_regulons(path).genes) == {*genes[:5], "JUN"}


@pytest.mark.parametrize(
    ("name", "sign"),
    [("STAT1_direct_+/+", 1), ("STAT1_extended_-/+_(35g)", -1), ("STAT1_+_-", 1), ("STAT1_extended_-_+_(12r)", -1)],
)
def test_names_of_scenic_plus(name, sign):
    assert fb.db.read_regulons({name: ["IRF1"]}).edges().to_numpy().tolist() == [["STAT1", "IRF1", sign]]


@pytest.mark.parametrize(
    "row",
    [
        {"regulator": "STAT1", "gene_id": "IRF1", "effect": "-"},
        {"TF_name": "STAT1", "gene_id": "b1", "Gene Symbol": "IRF1", "mor": -1},
        {"Region": "chr1:1-9", "Gene": "IRF1", "eRegulon_name": "STAT1_direct_-/+", "rho_R2G": 0.3},
    ],
)
def test_headings_of_regulons(row):
    assert fb.db.read_regulons(pd.DataFrame([row])).edges().to_numpy().tolist() == [["STAT1", "IRF1", -1]]
