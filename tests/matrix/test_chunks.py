from collections import Counter

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.matrix import hdf5
from tests.support import assert_same_edges, assert_same_tables, count_reads, snapshot

OPTIONS = {"n_top_genes": 80, "memory": "800kB"}


@pytest.fixture(scope="module")
def expected(_counts):
    return fb.infer(_counts, "cell_type", n_top_genes=80, inplace=False)


def untidy(matrix):
    """Split each count in two, some parts being stored zeros, and reverse each row's indices."""
    half = np.floor(matrix.data / 2)
    data, indices = np.column_stack([half, matrix.data - half]).ravel(), np.repeat(matrix.indices, 2)
    order = np.lexsort((-indices, np.repeat(np.arange(matrix.shape[0]), 2 * np.diff(matrix.indptr))))
    return sparse.csr_matrix((data[order], indices[order], 2 * matrix.indptr), matrix.shape)


def read_only(matrix):
    array = matrix.toarray()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "dense": read_only,
    "fortran float64": lambda x: x.toarray(order="F").astype(np.float64),
    "dense int64": lambda x: x.toarray().astype(np.int64),
    "float16": lambda x: x.toarray().astype(np.float16),
    "csc": sparse.csc_matrix,
    "csr array uint16": lambda x: sparse.csr_array(x.astype(np.uint16)),
    "csc array int32": lambda x: sparse.csc_array(x.astype(np.int32)),
    "untidy csr": untidy,
    "untidy csc": lambda x: untidy(x.T.tocsr()).T,
}


@pytest.mark.parametrize("memory", ["800kB", None])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(counts, expected, container, memory):
    counts.X = CONTAINERS[container](counts.X)
    before = snapshot(counts)
    assert_same_edges(fb.infer(counts, "cell_type", n_top_genes=80, memory=memory, inplace=False), expected)
    assert snapshot(counts) == before


def test_layer_raw_and_view(counts, expected):
    counts.layers["counts"], counts.raw = counts.X.copy(), counts.copy()
    view = counts[np.arange(counts.n_obs)[::-1]]
    with pytest.warns(ad.ImplicitModificationWarning):
        assert_same_edges(fb.infer(view, "cell_type", **OPTIONS), expected)
    assert "fasjem" in view.uns
    assert "fasjem" not in counts.uns
    counts.X = None
    assert_same_edges(fb.infer(counts, "cell_type", layer="counts", **OPTIONS), expected)
    assert_same_edges(fb.infer(counts[:, :10].copy(), "cell_type", use_raw=True, **OPTIONS), expected)


@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
@pytest.mark.parametrize("opening", ["backed", "backed raw", "lazy zarr", "dask"])
def test_on_disk_in_any_order(counts, expected, tmp_path, layout, opening):
    shuffled = counts[np.random.default_rng(0).permutation(counts.n_obs)].copy()
    shuffled.X = shuffled.X.toarray() if layout == "dense" else shuffled.X.asformat(layout)
    if opening.startswith("backed"):
        shuffled.raw = shuffled
        shuffled.write_h5ad(tmp_path / "cells.h5ad")
        adata = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    elif opening == "lazy zarr":
        pytest.importorskip("xarray")
        shuffled.write_zarr(tmp_path / "cells.zarr")
        adata = ad.experimental.read_lazy(tmp_path / "cells.zarr")
    else:
        adata = shuffled
        adata.X = pytest.importorskip("dask.array").from_array(shuffled.X, chunks=(300, 50))
    net = fb.infer(adata, "cell_type", use_raw=opening == "backed raw", **OPTIONS)
    assert_same_edges(net, expected)
    assert_same_tables(fb.get.networks(adata), net)


def test_lazy_zarr_whose_names_were_not_loaded(counts, tmp_path):
    pytest.importorskip("xarray")
    counts.var["chosen"], counts.raw = np.arange(120) % 2 == 0, counts
    counts.write_zarr(tmp_path / "cells.zarr")
    adata = ad.experimental.read_lazy(tmp_path / "cells.zarr", load_annotation_index=False)
    for use_raw in (None, True):
        net = fb.infer(adata, "cell_type", mask_var="chosen", use_raw=use_raw)
        assert_same_edges(net, fb.infer(counts, "cell_type", mask_var="chosen"))
        assert_same_tables(fb.get.networks(adata), net)


@pytest.mark.parametrize("compression", ["gzip", "lzf"])
def test_compressed_files(counts, expected, tmp_path, compression):
    counts.write_h5ad(tmp_path / "cells.h5ad", compression=compression)
    assert_same_edges(fb.infer(ad.read_h5ad(tmp_path / "cells.h5ad", backed="r+"), "cell_type", **OPTIONS), expected)


@pytest.mark.parametrize("largest", [255, 256, 65_535, 65_536])
def test_counts_at_the_limits_of_narrow_numbers(counts, largest):
    counts.X.data[:3] = largest
    fractional = counts.copy()
    fractional.X.data[-1] += 0.01
    assert_same_edges(
        fb.infer(counts, "cell_type", transform="log"), fb.infer(fractional, "cell_type", transform="log")
    )


@pytest.mark.parametrize("parts", [(0.5, 0.5), (2, -1), (1, 0)], ids=str)
def test_values_that_are_stored_in_two_parts_are_added_before_they_are_judged(counts, expected, parts):
    matrix = counts.X.tocsr()
    halves = (matrix.data[:, None] * np.float32(parts)).ravel()
    counts.X = sparse.csr_matrix((halves, matrix.indices.repeat(2), 2 * matrix.indptr), matrix.shape)
    net = fb.infer(counts, "cell_type", **OPTIONS)
    assert net.params["values"] == "counts"
    assert_same_edges(net, expected)


def test_the_first_pass_over_counts_reads_no_indices(counts, tmp_path, monkeypatch):
    counts.write_h5ad(tmp_path / "cells.h5ad")
    lengths, read = Counter(), hdf5._Direct.__getitem__

    def counted(self, part):
        lengths[self._dataset.name] += part.stop - part.start
        return read(self, part)

    monkeypatch.setattr(hdf5._Direct, "__getitem__", counted)
    fb.infer(ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), "cell_type", n_jobs=1, **OPTIONS)
    assert lengths == {"/X/data": 3 * counts.X.nnz, "/X/indices": 2 * counts.X.nnz}


def test_disk_is_read_in_three_passes(counts, tmp_path, monkeypatch):
    counts[np.random.default_rng(0).permutation(counts.n_obs)].copy().write_h5ad(tmp_path / "cells.h5ad")
    adata, rows_read = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), count_reads(monkeypatch)
    fb.infer(adata, "cell_type", **OPTIONS)
    assert sum(rows_read) == 3 * adata.n_obs
    assert max(rows_read) < adata.n_obs / 10
    with pytest.raises(ValueError, match="inplace=False"):
        fb.infer(adata[:500], "cell_type")
