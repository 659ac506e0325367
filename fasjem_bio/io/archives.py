"""Stream the bytes of a plain, gzip, zip or tar file. Nothing is ever unpacked to disk."""

from __future__ import annotations

import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .._utils.messages import listing

#: Text compresses 5 to 30 times; the largest real file, IntAct, unpacks to several gigabytes.
MAX_UNPACKED_BYTES = 50 * 10**9
MAX_COMPRESSION_RATIO = 200
_RATIO_APPLIES_FROM = 32 * 10**6
_BLOCK = 1 << 21

#: Given the name of a member of an archive, without its folders, says whether it is the one to read.
MemberTest = Callable[[str], object]


class FileFormatError(ValueError):
    """A file that is damaged, or not of the kind expected."""


class ByteStream:
    """The unpacked content of a file, in blocks. `name` is that of the member once reading has begun.

    Of an archive, `member` is read if it is given, and otherwise the only file or the one that is `wanted`.
    """

    def __init__(self, path: Path, wanted: MemberTest | None = None, *, member: str | None = None) -> None:
        self.path, self._member = path, member
        self.name = path.name.removesuffix(".gz")
        self._wanted = wanted or (lambda _: False)

    def __iter__(self) -> Iterator[bytes]:
        with self.path.open("rb") as packed, _as_format_errors(self.path), ExitStack() as stack:
            stream, members = _open(self.path, packed, stack)
            yield from self._bounded(stream or stack.enter_context(members[self._choose(list(members))]()), packed)

    def _bounded(self, stream: IO[bytes], packed: IO[bytes]) -> Iterator[bytes]:
        total, start = 0, packed.tell()
        while block := stream.read(_BLOCK):
            total += len(block)
            if stream is not packed and is_swollen(total, abs(packed.tell() - start)):
                raise FileFormatError(
                    f"{self.path.name} unpacks past the limit of {MAX_COMPRESSION_RATIO} times its size or "
                    f"{MAX_UNPACKED_BYTES // 10**9} GB. If you trust it, unpack it yourself."
                )
            yield block

    def _choose(self, members: list[str]) -> str:
        if self._member is not None:
            return self._member
        if "[Content_Types].xml" in members or "mimetype" in members:
            raise FileFormatError(f"{self.path.name} is a spreadsheet or office document. Save it as CSV or TSV.")
        names = {each: PurePosixPath(each).name for each in members}
        files = [each for each, name in names.items() if not name.lower().startswith((".", "readme", "licen"))]
        chosen = files if len(files) == 1 else [each for each in files if self._wanted(names[each])]
        if len(chosen) != 1:
            raise FileFormatError(
                f"Cannot tell which file of {self.path.name} to read, among {listing(chosen or files) or 'none'}. "
                "Unpack the one that you want."
            )
        self.name = names[chosen[0]]
        return chosen[0]


def members_of(path: Path) -> list[str]:
    """List the files of a zip or tar archive. Anything else has none."""
    with path.open("rb") as packed, _as_format_errors(path), ExitStack() as stack:
        return list(_open(path, packed, stack)[1])


def _open(path: Path, packed: IO[bytes], stack: ExitStack) -> tuple[IO[bytes] | None, dict[str, Callable[[], Any]]]:
    """Give the content of a single file, or else what opens each member of an archive."""
    if _starts_with(packed, (b"PK\x03\x04", b"PK\x05\x06")):
        archive = stack.enter_context(zipfile.ZipFile(packed))
        return None, {name: partial(archive.open, name) for name in archive.namelist() if not name.endswith("/")}
    stream: Any = stack.enter_context(gzip.GzipFile(fileobj=packed)) if _starts_with(packed, b"\x1f\x8b") else packed
    is_tar = stream.read(262)[257:] == b"ustar"
    stream.seek(0)
    if not is_tar:
        return stream, {}
    bundle = stack.enter_context(tarfile.open(fileobj=stream, mode="r:"))  # noqa: SIM115
    members: dict[str, Callable[[], Any]] = {}
    for member in bundle:
        if is_swollen(member.offset_data + member.size, path.stat().st_size):
            raise FileFormatError(f"{path.name} unpacks past the size limit. If you trust it, unpack it yourself.")
        if member.isreg():
            members[member.name] = partial(bundle.extractfile, member)
    return None, members


@contextmanager
def _as_format_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, OSError) as error:
        raise FileFormatError(f"{path.name} is cut off or damaged ({error}). Download it again.") from error
    except (RuntimeError, UnicodeDecodeError) as error:  # Encrypted, or packed by a method that Python lacks.
        raise FileFormatError(f"{path.name} cannot be unpacked ({error}). Unpack it yourself.") from error


def is_swollen(unpacked: int, packed: int) -> bool:
    """Whether content of this size is past the limits for what it was packed to."""
    return unpacked > min(max(_RATIO_APPLIES_FROM, MAX_COMPRESSION_RATIO * packed), MAX_UNPACKED_BYTES)


def _starts_with(file: IO[bytes], magic: bytes | tuple[bytes, ...]) -> bool:
    start = file.read(4)
    file.seek(0)
    return start.startswith(magic)
