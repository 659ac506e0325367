"""Parse what R's ``save`` and ``saveRDS`` write. Code in a file is passed over, and never run.

The file is read as a stream, straight into arrays, so that memory stays near the size of the objects.
"""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import struct
import zlib
from contextlib import ExitStack
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from .._utils.slices import spans
from .archives import MAX_UNPACKED_BYTES, FileFormatError

#: A dense matrix that is mostly zeros packs some hundred times. Small files may unpack to the second number.
MAX_COMPRESSION_RATIO, ALWAYS_ALLOWED = 2000, 32 * 10**6
#: Vectors, lists and calls. A Seurat object has some thousands, and one with cell outlines ten for each cell.
MAX_OBJECTS = 20_000_000
MISSING_INTEGER = -(2**31)
_BLOCK = 1 << 22
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN = 1 << 9, 1 << 10, 1 << 14


class _Type(IntEnum):
    SYMBOL, PAIRS, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING, LOGICAL = range(1, 11)
    INTEGER, REAL, COMPLEX, STRINGS, DOTS = range(13, 18)
    LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
    COMPACT, PAIRS_WITH_ATTRIBUTES, CALL_WITH_ATTRIBUTES = range(238, 241)
    REPEATED, REPEATABLE = 243, 244
    PERSISTENT, PACKAGE, NAMESPACE = range(247, 250)
    REFERENCE = 255


#: NULL, and R's own environments and placeholders.
_EMPTY = frozenset([241, 242, 250, 251, 252, 253, 254])
_CHAINS = frozenset([_Type.PAIRS, _Type.CLOSURE, _Type.PROMISE, _Type.CALL, _Type.DOTS])
_ARRAYS = {_Type.LOGICAL: "i4", _Type.INTEGER: "i4", _Type.REAL: "f8", _Type.COMPLEX: "c16", _Type.RAW: "u1"}
_COMPILED_CALLS = frozenset([_Type.PAIRS, _Type.CALL, _Type.PAIRS_WITH_ATTRIBUTES, _Type.CALL_WITH_ATTRIBUTES])


@dataclass(eq=False, slots=True)
class RObject:
    """`value` is an array, a list of objects, or None for an S4 object, whose slots are its attributes."""

    value: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)
    is_logical: bool = False

    def __getitem__(self, name: str) -> RObject:
        """Give an attribute or a slot. One that is not there is an empty object."""
        found = self.attributes.get(name)
        return found if isinstance(found, RObject) else RObject()

    @property
    def kind(self) -> str:
        """The first of its classes, if it has any."""
        return "" if self["class"].value is None else str(self["class"].value[0])

    def items(self) -> dict[str, RObject]:
        """Give the entries of a list by their names, or else by their numbers from one."""
        values = self.value if isinstance(self.value, list) else []
        names = [None] * len(values) if self["names"].value is None else self["names"].value
        named = enumerate(zip(names, values, strict=True), start=1)
        return {name or str(at): each for at, (name, each) in named if isinstance(each, RObject)}


def parse(path: Path) -> dict[str, RObject]:
    """Give the objects of a file by name. That of an .rds file has an empty name."""
    with ExitStack() as stack:
        try:
            stream = stack.enter_context(path.open("rb"))
            for _ in range(2):  # Portals pack R's files once more.
                stream = stack.enter_context(_unpacked(stream))
            is_workspace = stream.peek(2)[:2] == b"RD" and bool(stream.read(5))
            found = _Parser(stream, path).everything()
            if not isinstance(found, RObject):
                return {}
            return found.items() if is_workspace else {"": found}
        except FileFormatError:
            raise
        except (RecursionError, SystemError):  # The second is how it comes out of Python's buffered reader.
            raise FileFormatError(f"{path.name} nests its objects too deeply. Save the counts alone.") from None
        except (EOFError, OSError, zlib.error, lzma.LZMAError, struct.error, *MALFORMED) as error:
            raise FileFormatError(f"{path.name} is cut off or damaged ({error}). Save it again.") from error


#: What an object of the wrong shape or type leads to.
MALFORMED = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)


def _unpacked(stream: Any) -> Any:
    openers: dict[bytes, Any] = {
        b"\x1f\x8b": gzip.open,
        b"BZh": bz2.open,
        b"\xfd7zXZ": lzma.open,
        b"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
    }
    opener = next((each for magic, each in openers.items() if stream.peek(5).startswith(magic)), None)
    return stream if opener is None else io.BufferedReader(opener(stream), 1 << 16)


class _Parser:
    def __init__(self, stream: IO[bytes], path: Path) -> None:
        self._stream, self._name = stream, path.name
        self._bytes_left = min(max(ALWAYS_ALLOWED, MAX_COMPRESSION_RATIO * path.stat().st_size), MAX_UNPACKED_BYTES)
        self._objects_left = min(MAX_OBJECTS, max(ALWAYS_ALLOWED // 100, path.stat().st_size))
        self._seen: list[Any] = []
        if (form := stream.read(2)) not in (b"X\n", b"B\n"):
            problem = "was saved with ascii=TRUE" if form[:1] == b"A" else "is no file that R saved"
            raise FileFormatError(f"{self._name} {problem}. Save the object again in R, with saveRDS(object, file).")
        self._order = ">" if form == b"X\n" else "<"
        self._unpack = struct.Struct(f"{self._order}i").unpack

    def everything(self) -> Any:
        version, _, _ = (self._integer() for _ in range(3))
        if version == 3:
            self._stream.read(self._length(1))  # The encoding in which R ran.
        found = self._object()
        self._stream.read(1)  # Only at its end does a packed stream check its sum.
        return found

    def _integer(self) -> int:
        return self._unpack(self._stream.read(4))[0]

    def _length(self, bytes_each: int) -> int:
        if (length := self._integer()) == -1:
            length = (self._integer() << 32) + (self._integer() & 0xFFFFFFFF)
        return self._reserved(length, bytes_each)

    def _reserved(self, length: int, bytes_each: int) -> int:
        self._bytes_left -= length * bytes_each
        if length < 0 or self._bytes_left < 0 or self._objects_left < 0:
            raise FileFormatError(
                f"{self._name} is damaged, or unpacks past the limit of {MAX_COMPRESSION_RATIO:,} times its size, "
                f"{MAX_UNPACKED_BYTES // 10**9} GB, or one object a byte and {MAX_OBJECTS:,} in all. If you trust it, "
                "save it in R with compress=FALSE, and without its images."
            )
        return length

    def _object(self, flags: int | None = None) -> Any:
        flags = self._integer() if flags is None else flags
        if (kind := flags & 0xFF) in _EMPTY:
            return None
        self._objects_left -= 1
        self._reserved(1, 4)
        if kind in _CHAINS:
            return self._chain(flags)
        match kind:
            case _Type.REFERENCE:
                return self._seen[((flags >> 8) or self._integer()) - 1]
            case _Type.STRING:
                return self._string(flags)
            case _Type.SYMBOL:
                self._seen.append(self._string(self._integer()))
                return self._seen[-1]
            case _Type.PERSISTENT | _Type.PACKAGE | _Type.NAMESPACE:
                self._integer()
                self._seen.append(RObject(self._strings()))
                return self._seen[-1]
            case _Type.ENVIRONMENT:
                return self._environment()
            case _Type.COMPACT:
                return self._compact()
        found = RObject(self._content(kind), is_logical=kind == _Type.LOGICAL)
        found.attributes = self._attributes() if flags & _HAS_ATTRIBUTES else {}
        return found

    def _content(self, kind: int) -> Any:
        match kind:
            case _ if kind in _ARRAYS:
                return self._array(np.dtype(_ARRAYS[_Type(kind)]))
            case _Type.STRINGS:
                return self._strings()
            case _Type.LIST | _Type.EXPRESSION:
                # A list that is too long is refused before its entries are read.
                length = self._length(4)
                return [
                    self._object() for _ in range(self._reserved(length if length <= self._objects_left else -1, 0))
                ]
            case _Type.SPECIAL | _Type.BUILTIN:
                self._stream.read(self._length(1))
            case _Type.BYTECODE:
                self._integer()
                self._skip_bytecode()
            case _Type.POINTER | _Type.WEAK_REFERENCE:
                self._seen.append(None)
                for _ in range(2 * (kind == _Type.POINTER)):
                    self._object()
            case _ if kind != _Type.S4:
                raise ValueError(f"R has no type {kind}")
        return None

    def _array(self, dtype: np.dtype) -> np.ndarray:
        values = np.empty(self._length(dtype.itemsize), dtype)
        for part in spans(len(values), _BLOCK // dtype.itemsize):
            size = (part.stop - part.start) * dtype.itemsize
            if len(block := self._stream.read(size)) < size:
                raise EOFError("a vector ends early")
            values[part] = np.frombuffer(block, dtype.newbyteorder(">" if self._order == ">" else "<"))
        return values

    def _string(self, flags: int) -> str | None:
        if flags & 0xFF != _Type.STRING:
            raise ValueError("a string was expected")
        if (length := self._integer()) == -1:
            return None
        text = self._stream.read(self._reserved(length, 1))
        try:
            return text.decode("latin-1" if flags & _IS_LATIN else "utf-8")
        except UnicodeDecodeError:  # Older R on Windows left its own code page unmarked.
            return text.decode("cp1252", "replace")

    def _strings(self) -> np.ndarray:
        # Like R, hold a label once however many cells have it.
        distinct: dict[str | None, str | None] = {}
        strings = (self._string(self._integer()) for _ in range(self._length(8)))
        return np.array([distinct.setdefault(each, each) for each in strings], object)

    def _chain(self, flags: int) -> RObject:
        """Read linked pairs as a list. A loop follows the links, since there may be more than Python could nest."""
        names, values = [], []
        while flags & 0xFF in _CHAINS:
            if flags & _HAS_ATTRIBUTES:
                self._object()
            tag = self._object() if flags & _HAS_TAG else None
            names.append(tag if isinstance(tag, str) else None)
            values.append(self._object())
            self._objects_left -= 1
            self._reserved(1, 4)
            flags = self._integer()
        self._object(flags)
        return RObject(values, {"names": RObject(np.array(names, object))})

    def _attributes(self) -> dict[str, Any]:
        return {} if (chain := self._object()) is None else dict(chain.items())

    def _environment(self) -> RObject:
        self._integer()
        self._seen.append(found := RObject())
        _, frame, table = (self._object() for _ in range(3))
        chains = [frame, *(table.value if table else ())]
        bound = {name: each for chain in chains if chain for name, each in chain.items().items()}
        found.attributes = self._attributes() | {"names": RObject(np.array(list(bound), object))}
        found.value = list(bound.values())
        return found

    def _compact(self) -> RObject:
        """Expand a sequence, a wrapped vector, or numbers that stand for their own text."""
        name, state, attributes = self._object().value[0], self._object(), self._attributes()
        if name in ("compact_intseq", "compact_realseq"):
            length, start, step = state.value
            values = start + step * np.arange(self._reserved(int(length), 8))
            return RObject(values.astype(np.int32) if name == "compact_intseq" else values, attributes)
        if name == "deferred_string":
            numbers = state.value[0].value.tolist()
            self._reserved(len(numbers), 64)
            text = [None if each == MISSING_INTEGER or each != each else f"{each:.15g}" for each in numbers]
            return RObject(np.array(text, object), attributes)
        if name.startswith("wrap_"):
            return RObject(state.value[0].value, attributes, state.value[0].is_logical)
        return RObject(None, attributes)

    def _skip_bytecode(self) -> None:
        self._object()
        for _ in range(self._length(8)):
            if (kind := self._integer()) == _Type.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        while kind in _COMPILED_CALLS or kind == _Type.REPEATABLE:
            if kind == _Type.REPEATABLE:
                _, kind = self._integer(), self._integer()
            self._reserved(1, 12)
            for _ in range(1 if kind in _CHAINS else 2):  # Any attributes, and the tag.
                self._object()
            self._skip_constant(self._integer())
            kind = self._integer()
        if kind == _Type.REPEATED:
            self._integer()
        else:
            self._object()
