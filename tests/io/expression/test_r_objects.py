"""The files were written by R, from simulated counts, with tests/stored/r/make.R."""

import gzip
import lzma
import struct
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio._utils.messages import UnknownNameError
from fasjem_bio.io.archives import FileFormatError
from tests.support import ROOT, peak_bytes, real_file

STORED = ROOT / "tests/stored/r"
GENES, CELLS = ["ACTB", "JUN", "FOS", "CD3E", "MS4A1", "Géne"], [f"cell{at}" for at in range(1, 21)]
COUNTS = np.outer(np.arange(1, 21), np.arange(1, 7)) % 7
START = b"X\n" + struct.pack(">3i", 2, 0, 0)


def check(adata, counts=COUNTS):
    assert (list(adata.obs_names), list(adata.var_names)) == (CELLS, GENES)
    np.testing.assert_array_equal(adata.to_df(), counts)


@pytest.mark.parametrize(
    ("name", "logs"), [("seurat4.rds", "data"), ("seurat5-split.rds", "data"), ("sce.rds", "logcounts")]
)
def test_everything_arrives_and_no_code_runs(name, logs, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    check(adata := fb.read(STORED / name))
    assert not list(tmp_path.iterdir())
    assert sparse.issparse(adata.X)
    assert "'counts'" in caplog.text if "sce" in name else "counts of the assay 'RNA', and not 'SCT'" in caplog.text
    np.testing.assert_allclose(adata.to_df(logs), np.log1p(COUNTS))
    np.testing.assert_array_equal(adata.obsm["X_umap"], np.outer(np.arange(1, 21), [0.5, -1]))
    assert list(adata.obs["type"].cat.categories) == ["T", "NK", "B"]
    assert adata.obs.loc["cell12", ["type", "donor", "age", "doublet"]].tolist() == ["B", "d2", 12, False]
    assert pd.isna([adata.obs["age"].iloc[0], adata.obs["doublet"].iloc[1]]).all()
    adata.write_h5ad("saved.h5ad")


def test_merged_layers_with_different_genes():
    expected = COUNTS.copy()
    expected[:10, 5] = expected[10:, 0] = 0
    check(fb.read(STORED / "seurat5-merged.rds"), expected)


def test_part_chooses_an_assay():
    np.testing.assert_array_equal(fb.read(STORED / "seurat4.rds", part="SCT").to_df(), 2 * COUNTS[:, :4])
    np.testing.assert_allclose(fb.read(STORED / "sce.rds", part="logcounts").X, np.log1p(COUNTS))
    assert fb.read(STORED / "sce.rds", part="ADT").shape == (20, 2)
    with pytest.raises(KeyError, match="Did you mean 'RNA'"):
        fb.read(STORED / "seurat4.rds", part="rna")


@pytest.mark.parametrize("part", ["counts", "dense", "turned", "triplets", "by_row", "whole", "table"])
def test_matrices(part):
    check(adata := fb.read(STORED / "matrices.RData", part=part))
    assert sparse.issparse(adata.X) == (part in ("counts", "triplets", "by_row"))


def test_an_experiment_that_a_portal_packed_again(tmp_path):
    (tmp_path / "se.rds.gz").write_bytes(gzip.compress((STORED / "se.rds").read_bytes()))
    check(fb.read(tmp_path / "se.rds.gz"))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("matrices.RData", "several objects: 'counts'"),
        ("text.rds", "ascii=TRUE"),
        ("on-disk.rds", "on disk.*dgCMatrix"),
    ],
)
def test_what_cannot_be_read_says_what_to_do(name, message):
    with pytest.raises(FileFormatError, match=message):
        fb.read(STORED / name)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (struct.pack(">2i", 14, 2**31 - 1), "past the limit"),
        (struct.pack(">4i", 14, -1, 2**20, 0), "past the limit"),
        (struct.pack(">2i", 19, 1) * 5000, "too deeply"),
        (struct.pack(">2i", 19, 10**6) + struct.pack(">2i", 14, 0) * 10**6, "past the limit"),
    ],
    ids=["long", "longer", "deep", "many"],
)
def test_limits(tmp_path, body, message):
    (tmp_path / "a.rds").write_bytes(lzma.compress(START + body))
    with pytest.raises(FileFormatError, match=message):
        fb.read(tmp_path / "a.rds")


def test_deep_nesting_is_named_wherever_the_stack_runs_out(tmp_path):
    (tmp_path / "a.rds").write_bytes(lzma.compress(START + struct.pack(">2i", 19, 1) * 5000))

    def read_below(n_frames):
        return read_below(n_frames - 1) if n_frames else fb.read(tmp_path / "a.rds")

    for n_frames in range(6):
        with pytest.raises(FileFormatError, match="too deeply"):
            read_below(n_frames)


def test_memory_stays_within_three_times_the_object(tmp_path):
    def slot(name, kind, values):
        data = np.asarray(values, ">f8" if kind == 14 else ">i4").tobytes() if kind != 16 else string(values[0])
        return struct.pack(">2i", 1026, 1) + string(name) + struct.pack(">2i", kind, len(values)) + data

    def string(text):
        return struct.pack(">2i", 9, len(text)) + text.encode()

    counts = sparse.random(3000, 2000, 0.5, "csr", rng=0).ceil()
    slots = [("i", 13, counts.indices), ("p", 13, counts.indptr), ("x", 14, counts.data), ("Dim", 13, [2000, 3000])]
    body = b"".join(slot(*each) for each in [*slots, ("class", 16, ["dgCMatrix"])])
    (tmp_path / "a.rds").write_bytes(gzip.compress(START + struct.pack(">i", 537) + body + struct.pack(">i", 254), 1))
    adata, peak = peak_bytes(lambda: fb.read(tmp_path / "a.rds"))
    assert (counts != adata.X).nnz == 0
    assert peak < 2 * len(body)


@settings(max_examples=300)
@given(
    st.sampled_from(["seurat4.rds", "seurat5-split.rds", "sce.rds", "matrices.RData"]),
    st.lists(st.tuples(st.integers(0, 10**6), st.sampled_from([0, 1, 2, 9, 13, 14, 19, 127, 254, 255])), max_size=3),
)
def test_damage_gives_a_sound_matrix_or_a_clear_error(tmp_path_factory, name, changes):
    content = bytearray((lzma if "split" in name else gzip).decompress((STORED / name).read_bytes()))
    for at, value in changes:
        content[at % len(content)] = value
    (path := tmp_path_factory.getbasetemp() / "damaged.rds").write_bytes(content)
    with suppress(FileFormatError, UnknownNameError):
        adata = fb.read(path, part="counts" if "matrices" in name else None)
        assert (adata.var_names.is_unique, np.isinf(adata.to_df().to_numpy(float)).any()) == (True, False)


@pytest.mark.parametrize(
    ("name", "shape", "total"),
    [
        ("seurat3_pbmc.rds", (90, 13714), 292_992),
        ("seurat4_cosmx.rda", (2814, 960), 654_119),
        ("seurat5_gut.rda", (540, 2000), 311_698.2),
        ("sce_kang.rda", (1556, 1267), 2_338_396),
    ],
)
def test_real_objects(name, shape, total):
    adata = fb.read(real_file(f"r_objects/{name}"))
    assert (adata.shape, adata.X.sum(dtype=np.float64)) == (shape, pytest.approx(total, rel=1e-4))


@pytest.mark.parametrize("lengths", [(21_000_000,), (21, 1_000_000)])
def test_millions_of_tiny_vectors_are_refused_before_they_are_read(tmp_path, lengths):
    """The file ends after one of them, so reading on would give another message."""
    lists = b"".join(struct.pack(">ii", 19, length) for length in lengths)
    (path := tmp_path / "many.rds").write_bytes(
        b"X\n" + struct.pack(">iii", 2, 0, 0) + lists + struct.pack(">iii", 13, 1, 7)
    )
    with pytest.raises(FileFormatError, match="past the limit"):
        fb.read(path)
