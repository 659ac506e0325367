"""Keep values between steps: on the device, then in memory, then on disk."""

from __future__ import annotations

import mmap
import os
import pickle
import tempfile
import threading
import weakref
from collections import deque
from collections.abc import Callable
from typing import IO, Any, TypeAlias

import numpy as np
from scipy import sparse

from ..backends import Backend, on_device, to_host

#: A value, or a stand-in for it that the runner which made it can resolve.
Handle: TypeAlias = Any
_WORTH_MAPPING = 1 << 20
_SECONDS_TO_CLOSE = 0.1


class Lazy:
    """A value that is read each time it is needed."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self.read = read

    def then(self, function: Callable[[Any], Any]) -> Lazy:
        """Give a lazy value that is a function of this one."""
        return Lazy(lambda: function(self.read()))


class Evicted(Lazy):
    """A value that found no room on the device, and goes back there when it is read."""

    def __init__(self, on_host: Handle, backend: Backend) -> None:
        super().__init__(lambda: backend.to_device(load(on_host)))
        self.on_host = on_host


def load_where_it_is(handle: Handle) -> Any:
    """Read a value of which only a part is wanted on the device."""
    return load(handle.on_host if isinstance(handle, Evicted) else handle)


def load(handle: Handle) -> Any:
    """Read a lazy value; anything else passes through."""
    return handle.read() if isinstance(handle, Lazy) else handle


class SpillStore:
    """Storage with a bound on memory. Spill files have no names, so they go even if the process is killed."""

    def __init__(self, backend: Backend, host_bytes: int, device_bytes: int = 0) -> None:
        self._backend, self._device_bytes = backend, device_bytes
        self._room = {"host": host_bytes, "device": device_bytes}
        self._files: list[tuple[IO[bytes], threading.Lock]] = []
        self._idle_files: deque[tuple[IO[bytes], threading.Lock]] = deque()
        self._lock = threading.RLock()
        self.spilled_bytes = 0

    def put(self, value: Any) -> Handle:
        """Keep a value. Its room is given back when the handle is dropped."""
        size = _size(value)
        if size == 0:
            return value
        place = "device" if on_device(value) else "host"
        with self._lock:
            if size <= self._room[place]:
                handle = Lazy(lambda: value)
                self._reserve(place, size)
                weakref.finalize(handle, self._reserve, place, -size)
                return handle
        if place == "device":
            return Evicted(self.put(to_host(value)), self._backend)
        try:
            return self._spill(value)
        except OSError as error:
            remedy = "Set TMPDIR to a folder with more room, or raise memory."
            raise OSError(
                error.errno, f"Cannot spill to {tempfile.gettempdir()}: {error.strerror}. {remedy}"
            ) from error

    def remembered(self, value: Lazy) -> Lazy:
        """Keep a value on the device from its first reading on, as long as half of the room there stays free."""
        kept: list[Handle] = []

        def read() -> Any:
            if kept:
                return load(kept[0])
            found = value.read()
            if _size(found) <= self._room["device"] - self._device_bytes / 2:
                kept.append(self.put(found))
            return found

        return Lazy(read)

    def close(self) -> None:
        """Delete what was spilled. For gigabytes the system waits on the disk, and the caller need not wait too."""
        closers = [threading.Thread(target=file.close) for file, _ in self._files]
        for closer in closers:
            closer.start()
        for closer in closers:
            closer.join(_SECONDS_TO_CLOSE / len(closers))

    def _reserve(self, place: str, size: int) -> None:
        with self._lock:
            self._room[place] -= size

    def _spill(self, value: Any) -> Lazy:
        # A file for each thread that writes at one time keeps them from waiting for each other.
        with self._lock:
            if not self._idle_files:
                self._files.append((tempfile.TemporaryFile(prefix="fasjem-bio-"), threading.Lock()))  # noqa: SIM115
                self._idle_files.append(self._files[-1])
            file, in_use = self._idle_files.popleft()
        with in_use:
            offset = file.seek(-(-file.seek(0, os.SEEK_END) // mmap.ALLOCATIONGRANULARITY) * mmap.ALLOCATIONGRANULARITY)
            if mapped := isinstance(value, np.ndarray) and value.nbytes >= _WORTH_MAPPING and value.flags.c_contiguous:
                shape, dtype = value.shape, value.dtype
                file.write(value.data)
            else:
                pickle.dump(value, file, protocol=5)
            file.flush()
            size = file.tell() - offset
        with self._lock:
            self._idle_files.append((file, in_use))
            self.spilled_bytes += size

        def read() -> Any:
            if mapped:  # Saves a copy, and reads only the pages that are used.
                pages = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY, offset=offset)
                return np.frombuffer(pages, dtype).reshape(shape)
            with in_use:
                file.seek(offset)
                return pickle.load(file)

        return Lazy(read)


def _size(value: Any) -> int:
    if sparse.issparse(value):
        return value.data.nbytes + value.indices.nbytes + value.indptr.nbytes
    return value.nbytes if isinstance(value, np.ndarray) or on_device(value) else 0
