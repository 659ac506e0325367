"""Keep values between steps: on the device, then in memory, then on disk."""

from __future__ import annotations

import pickle
import tempfile
import threading
import weakref
from collections.abc import Callable
from typing import IO, Any, TypeAlias

import numpy as np
from scipy import sparse

from ..backends import Backend, on_device, to_host

#: A value, or a stand-in for it that the runner which made it can resolve.
Handle: TypeAlias = Any


class Lazy:
    """A value that is read each time it is needed."""

    def __init__(self, read: Callable[[], Any]) -> None:
        self.read = read

    def then(self, function: Callable[[Any], Any]) -> Lazy:
        """Give a lazy value that is a function of this one."""
        return Lazy(lambda: function(self.read()))


def load(handle: Handle) -> Any:
    """Read a lazy value; anything else passes through."""
    return handle.read() if isinstance(handle, Lazy) else handle


class Shelf:
    """Storage with a bound on memory. The spill file has no name, so it goes even if the process is killed."""

    def __init__(self, backend: Backend, host_bytes: int, device_bytes: int = 0) -> None:
        self._backend = backend
        self._room = {"host": host_bytes, "device": device_bytes}
        self._file: IO[bytes] | None = None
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
            if place == "host":
                return self._spill(value)
        on_host = self.put(to_host(value))
        return Lazy(lambda: self._backend.to_device(load(on_host)))

    def close(self) -> None:
        """Delete what was spilled."""
        if self._file is not None:
            self._file.close()

    def _reserve(self, place: str, size: int) -> None:
        with self._lock:
            self._room[place] -= size

    def _spill(self, value: Any) -> Lazy:
        offset = self.spilled_bytes
        try:
            file = self._file = self._file or tempfile.TemporaryFile(prefix="fasjem-bio-")  # noqa: SIM115
            file.seek(offset)
            pickle.dump(value, file, protocol=5)
            file.flush()
        except OSError as error:
            remedy = "Set TMPDIR to a folder with more room, or raise memory."
            raise OSError(
                error.errno, f"Cannot spill to {tempfile.gettempdir()}: {error.strerror}. {remedy}"
            ) from error
        self.spilled_bytes = file.tell()

        def read() -> Any:
            with self._lock:
                file.seek(offset)
                return pickle.load(file)

        return Lazy(read)


def _size(value: Any) -> int:
    if sparse.issparse(value):
        return value.data.nbytes + value.indices.nbytes + value.indptr.nbytes
    return value.nbytes if isinstance(value, np.ndarray) or on_device(value) else 0
