import ctypes
import os

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fasjem_bio.matrix.hdf5 import fast_access

VALUES = np.random.default_rng(0).integers(0, 1000, 30_000)
LAYOUTS = {
    "contiguous": {},
    "small chunks": {"chunks": (7,)},
    "large chunks": {"chunks": (20_000,)},
    "gzip": {"chunks": (1000,), "compression": "gzip"},
    "shuffled gzip": {"chunks": (999,), "compression": "gzip", "shuffle": True},
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    with h5py.File(tmp_path_factory.mktemp("hdf5") / "values.h5", "w") as file:
        datasets = [file.create_dataset(name, VALUES.shape, "i4", **layout) for name, layout in LAYOUTS.items()]
        for start in (20_000, 0, 10_000):  # Out of order and by turns, so that chunks lie apart in the file.
            for dataset in datasets:
                dataset[start : start + 10_000] = VALUES[start : start + 10_000]
        yield file


@pytest.mark.parametrize("layout", LAYOUTS)
@given(st.integers(0, 30_000), st.integers(0, 30_000))
def test_any_slice_matches(file, layout, a, b):
    reader, part = fast_access(file[layout]), slice(min(a, b), max(a, b))
    assert not isinstance(reader, h5py.Dataset)
    assert np.array_equal(reader[part], VALUES[part])


def test_short_reads_are_continued(file, monkeypatch):
    read = os.preadv
    monkeypatch.setattr(os, "preadv", lambda descriptor, buffers, offset: min(read(descriptor, buffers, offset), 41))
    assert np.array_equal(fast_access(file["small chunks"])[3:500], VALUES[3:500])


@pytest.mark.parametrize("layout", [{"compression": "lzf"}, {"fletcher32": True}, {"dtype": ">i4"}, {"chunks": (9,)}])
def test_other_layouts_are_left_to_the_library(file, layout):
    dataset = file.create_dataset(str(layout), (100,), **{"dtype": "i4", **layout})
    dataset[: 50 if "chunks" in layout else 100] = 1
    assert fast_access(dataset) is dataset


def test_closed_and_damaged_files(tmp_path):
    with h5py.File(tmp_path / "values.h5", "w") as file:
        offset = file.create_dataset("x", data=VALUES, compression="gzip").id.get_chunk_info(0).byte_offset
    with (tmp_path / "values.h5").open("r+b") as raw:
        raw.seek(offset + 20)
        raw.write(bytes(50))
    with h5py.File(tmp_path / "values.h5") as file:
        reader = fast_access(file["x"])
        with pytest.raises(OSError, match="damaged"):
            reader[0:10]
    with pytest.raises(ValueError, match="closed"):
        reader[0:10]


def test_integers_with_a_bit_offset_are_left_to_the_library(tmp_path):
    with h5py.File(tmp_path / "bits.h5", "w") as file:
        kind = h5py.h5t.STD_I32LE.copy()
        kind.set_precision(20)
        kind.set_offset(4)
        h5py.h5d.create(file.id, b"values", kind, h5py.h5s.create_simple((50,)))
        file["values"][:] = np.arange(50)
        np.testing.assert_array_equal(fast_access(file["values"])[0:50], np.arange(50))


def test_an_unfiltered_last_chunk_is_left_to_the_library(tmp_path):
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_chunk((32,))
    settings.set_deflate(4)
    # h5py has no call for H5D_CHUNK_DONT_FILTER_PARTIAL_CHUNKS.
    assert ctypes.CDLL(h5py.h5p.__file__).H5Pset_chunk_opts(ctypes.c_int64(settings.id), 2) == 0
    with h5py.File(tmp_path / "edge.h5", "w", libver="latest") as file:
        h5py.h5d.create(file.id, b"values", h5py.h5t.STD_I32LE, h5py.h5s.create_simple((50,)), settings)
        file["values"][:] = np.arange(50)
    with h5py.File(tmp_path / "edge.h5") as file:
        np.testing.assert_array_equal(fast_access(file["values"])[0:50], np.arange(50))
