from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fasjem_bio as fb
from tests.support import tolerates
from tests.support.saving import WAYS

ROWS = [["cell", "type", "NA", "Gé"], ["c1", "A", "1.5", "2"], ["c2", "B", "0.25", "-4"], ["c3", "A", "3", "1e-3"]]
VALUES = [[1.5, 2], [0.25, -4], [3, 0.001]]


def read_tables(paths, groupby, annotations=(), **options):
    return fb.read(paths, annotations=[groupby, *annotations], **options)


def save(folder, name, rows, way="csv"):
    (folder / name).write_bytes(WAYS[way](rows))
    return folder / name


def transposed(rows):
    return [list(row) for row in zip(*rows, strict=True)]


def check(adata, labels="ABA", column="type"):
    assert adata.X.tolist() == VALUES
    assert adata.var_names.tolist() == ["NA", "Gé"]
    assert adata.obs[column].tolist() == list(labels)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rows", [ROWS, transposed(ROWS)], ids=["genes in columns", "genes in rows"])
@tolerates(".*is not UTF-8")
def test_however_it_was_saved(tmp_path, way, rows):
    check(read_tables([save(tmp_path, "table", rows, way)], "type"))


@pytest.mark.parametrize("rows", [[ROWS[0][1:], *ROWS[1:]], [row[1:] for row in ROWS]], ids=["from R", "no cell names"])
def test_headers_without_a_name_column(tmp_path, rows):
    check(read_tables([save(tmp_path, "table", rows)], "type"))


@pytest.mark.parametrize("arrange", [list, transposed])
def test_sample_sheet_and_one_table_a_group(tmp_path, arrange):
    unlabelled = [[row[0], *row[2:]] for row in ROWS]
    sheet = save(
        tmp_path, "sheet.csv", [["sample", "type", "age"], ["c3", "A", "3"], ["c1", "A", "1"], ["c2", "B", "2"]]
    )
    adata = read_tables([save(tmp_path, "all.csv", arrange(unlabelled))], "type", samples=sheet, annotations=["age"])
    check(adata)
    assert adata.obs["age"].tolist() == [1, 2, 3]
    swapped = [[row[0], row[2], row[1]] for row in (unlabelled[0], unlabelled[3])]
    check(
        read_tables(
            [save(tmp_path, "A.csv", arrange(unlabelled[:3])), save(tmp_path, "B.tsv", arrange(swapped))], "type"
        ),
        "AAB",
        "file",
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cell,type,x,y\nc1,A,1,oops\nc2,A,1,2\n", "'oops', for cell 'c1' and gene 'y'"),
        ("cell,type,x,y\nc1,A,1,\nc2,A,1,2\n", "not a finite number"),
        ("cell;type;x;y\nc1;A;1,234;5\nc2;A;7;2\n", "thousands separator"),
        ("cell;type;x;y\nc1;A;1,5;5\nc2;A;7.5;2\n", "one decimal mark"),
        ("cell,type,x,y\nc1,A,1,2\nc2,A,1,2\nc3,A,1\n", "line 4.*cut off"),
        ('cell,type,x,y\nc1,"A,1,2\nc2,A,1,2\n', "never closed"),
        ("cell,type,x\nc1,A,a\n", "no numbers"),
        ("gene,c1,c2\nx,1 000,2\ny,3 000,2\n", "thousands separators"),
        ("JUN,5,9\nFOS,1,2\n__no_feature,8,8\n", "Add a header"),
        ("gene,c1,c2\nx,1,2\n,3,4\n", "without a name"),
        ("", "empty"),
    ],
)
def test_faults_and_ambiguities_are_named(tmp_path, content, message):
    (tmp_path / "table").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_tables([tmp_path / "table"], "type")


def test_an_unknown_orientation_is_asked_for(tmp_path):
    paths = [save(tmp_path, name, [["", "a", "b"], ["x", "1", "2"], ["y", "3", "4"]]) for name in "AB"]
    with pytest.raises(ValueError, match="--genes-in"):
        read_tables(paths, "type")
    assert read_tables(paths, "type", genes_in="rows").var_names.tolist() == ["x", "y"]


@given(
    st.lists(st.lists(st.floats(-1e30, 1e30), min_size=2, max_size=2), min_size=2, max_size=6),
    st.sampled_from(list(WAYS)),
)
@tolerates("table is not UTF-8")
def test_numbers_survive(tmp_path_factory, values, way):
    rows = [ROWS[0], *([f"c{i}", "A", *(f"{x:.17e}" for x in row)] for i, row in enumerate(values))]
    assert np.array_equal(read_tables([save(tmp_path_factory.mktemp("t"), "table", rows, way)], "type").X, values)


@given(st.text('type,;\t\n" 1.a', max_size=60))
def test_any_text_gives_a_table_or_a_clear_error(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("t") / "table"
    path.write_text(f"cell,type,x\n{content}")
    with suppress(ValueError):
        assert np.isfinite(read_tables([path], "type").X).all()


def test_row_numbers_at_the_end_do_not_shift_the_header(tmp_path):
    (tmp_path / "a.csv").write_text("S2,S1,gene,\n3,12,JUN,1\n5,4,FOS,2\n2,1,ACTB,3\n")
    with pytest.raises(ValueError, match="numbers the rows"):
        fb.read(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("S2,S1,\nJUN,7,1\nFOS,4,2\nACTB,9,3\n")
    assert fb.read(tmp_path / "a.csv").to_df().loc["S1"].tolist() == [1, 2, 3]
