"""Read a one-dimensional HDF5 dataset from several threads at once.

The HDF5 library serves one thread at a time, decompresses on that thread, and is slow on millions of small chunks. It
is asked once where the chunks are; they are then read from the file directly.
"""

from __future__ import annotations

import os
import zlib
from array import array
from typing import Any

import h5py
import numpy as np

#: Chunks this close in the file are fetched by one read. The library's own index often lies between them.
_LARGEST_GAP = 1 << 14


def fast_access(dataset: Any) -> Any:
    """Give something that slices like the dataset: a direct reader where the file allows one, or else the dataset."""
    if not isinstance(dataset, h5py.Dataset) or not hasattr(os, "preadv") or not hasattr(dataset.id, "chunk_iter"):
        return dataset
    file, settings = dataset.file, dataset.id.get_create_plist()
    filters = [settings.get_filter(at)[0] for at in range(settings.get_nfilters())]
    plain_file = file.driver == "sec2" and not file.userblock_size and not dataset.is_virtual and not dataset.external
    known_filters = filters in ([], [h5py.h5z.FILTER_DEFLATE], [h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE])
    if not (plain_file and known_filters and dataset.size and dataset.dtype.kind in "iuf" and dataset.dtype.isnative):
        return dataset
    # NumPy's type does not show a bit offset, fewer bits or another layout of floats, which the library converts.
    if not dataset.id.get_type().equal(h5py.h5t.py_create(np.dtype(dataset.dtype.str))):
        return dataset
    if file.mode != "r":
        file.flush()
    if dataset.chunks is None:
        offset = dataset.id.get_offset()
        return (
            dataset if offset is None else _Direct(dataset, dataset.size, np.array([[offset, dataset.nbytes]]), filters)
        )
    found = array("q")
    dataset.id.chunk_iter(lambda chunk: found.extend((chunk[0][0], chunk[1], chunk[2], chunk[3])))
    chunks = np.frombuffer(found, np.int64).reshape(-1, 4)
    # Chunks that were never written, or that skipped a filter, are left to the library.
    if len(chunks) != -(-dataset.size // dataset.chunks[0]) or chunks[:, 1].any():
        return dataset
    # So is a last chunk of full size. A file may leave a partial one unfiltered, and not say so in the chunk's mask.
    last = chunks[chunks[:, 0].argmax()]
    if filters and dataset.size % dataset.chunks[0] and last[3] == dataset.chunks[0] * dataset.dtype.itemsize:
        return dataset
    return _Direct(dataset, dataset.chunks[0], chunks[np.argsort(chunks[:, 0], kind="stable"), 2:], filters)


class _Direct:
    """`places` has each chunk's offset and size in the file."""

    def __init__(self, dataset: h5py.Dataset, chunk_length: int, places: np.ndarray, filters: list[int]) -> None:
        self._dataset, self._dtype = dataset, dataset.dtype
        self._descriptor = dataset.file.id.get_vfd_handle()
        self._chunk_bytes = chunk_length * dataset.dtype.itemsize
        self._places, self._filters = places, filters

    def __getitem__(self, part: slice) -> np.ndarray:
        if not self._dataset.id.valid:  # The descriptor may by now belong to another file.
            raise ValueError("The h5ad file was closed while it was being read. Open it again.")
        start, stop = part.start * self._dtype.itemsize, part.stop * self._dtype.itemsize
        first, last = start // self._chunk_bytes, -(-stop // self._chunk_bytes)
        if start == stop:
            return np.empty(0, self._dtype)
        if self._filters:
            whole = np.concatenate([self._inflate(*place) for place in self._places[first:last].tolist()])
            return whole[start - first * self._chunk_bytes :][: stop - start].view(self._dtype)
        out = np.empty(stop - start, np.uint8)
        # Each chunk's share of the slice, in the file and in `out`.
        bounds = np.clip(np.arange(first, last + 1) * self._chunk_bytes, start, stop)
        offsets = self._places[first:last, 0] + bounds[:-1] % self._chunk_bytes
        self._scatter(offsets.tolist(), (bounds - start).tolist(), out.data)
        return out.view(self._dtype)

    def _scatter(self, offsets: list[int], bounds: list[int], out: memoryview) -> None:
        """Fill `out` with few system calls, passing over short gaps between chunks."""
        skipped, most = memoryview(bytearray(_LARGEST_GAP)), min(os.sysconf("SC_IOV_MAX"), 1024) - 2
        buffers: list[memoryview] = []
        begin = end = offsets[0]
        for offset, low, high in zip(offsets, bounds, bounds[1:], strict=False):
            if not 0 <= offset - end <= _LARGEST_GAP or len(buffers) > most:
                self._read(buffers, begin, end)
                buffers, begin = [], offset
            elif offset > end:
                buffers.append(skipped[: offset - end])
            buffers.append(out[low:high])
            end = offset + high - low
        self._read(buffers, begin, end)

    def _inflate(self, offset: int, size: int) -> np.ndarray:
        packed = bytearray(size)
        self._read([memoryview(packed)], offset, offset + size)
        try:
            plain = np.frombuffer(zlib.decompress(packed, bufsize=self._chunk_bytes), np.uint8)
        except zlib.error as error:
            raise OSError(f"{self._dataset.file.filename} is damaged ({error}). Download or save it again.") from None
        return plain.reshape(self._dtype.itemsize, -1).T.ravel() if len(self._filters) > 1 else plain

    def _read(self, buffers: list[memoryview], begin: int, end: int) -> None:
        while begin < end:
            if not (count := os.preadv(self._descriptor, buffers, begin)):
                raise OSError(f"{self._dataset.file.filename} is cut off. Download or save it again.")
            begin += count
            while begin < end and count:  # A network file system may give less than was asked for.
                taken = min(count, len(buffers[0]))
                buffers, count = (
                    [buffers[0][taken:], *buffers[1:]] if taken < len(buffers[0]) else buffers[1:],
                    count - taken,
                )
