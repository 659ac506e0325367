"""Replace files only once their successors are complete."""

from __future__ import annotations

import errno
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import anndata
import h5py
from filelock import SoftFileLock
from scipy import sparse


@contextmanager
def replacing(*targets: Path, overwrite: bool = True) -> Iterator[list[Path]]:
    """Give a draft for each of some files in one folder. They replace the files if the block succeeds.

    Without `overwrite`, none is written if any of the files has come to exist by then.
    """
    for target in filter(Path.is_dir, targets):
        raise IsADirectoryError(errno.EISDIR, "A folder is in the way; choose another name", str(target))
    (folder := targets[0].parent).mkdir(parents=True, exist_ok=True)
    try:
        with TemporaryDirectory(prefix=".fasjem-bio-draft-", dir=folder) as scratch:
            yield (drafts := [Path(scratch, target.name) for target in targets])
            for draft in drafts:
                with draft.open("r+b") as file:
                    os.fsync(file.fileno())  # A full disk may only show now.
            with nullcontext() if overwrite else SoftFileLock(folder / ".fasjem-bio.lock", timeout=10):
                for target in () if overwrite else filter(Path.exists, targets):
                    raise FileExistsError(
                        f"{target} was written by another run in the meantime. Add --force to replace it, or choose "
                        "another --out."
                    )
                for draft, target in zip(drafts, targets, strict=True):
                    draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"{os.strerror(error.errno)}. Make room, or write elsewhere", str(folder)) from error


def write_h5ad(adata: anndata.AnnData, path: Path) -> None:
    """Write a small AnnData by way of memory, since HDF5 crashes on a full disk."""
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        anndata.io.write_elem(file, "/", adata)
        # A file cannot be opened backed with an empty entry for raw, or with none for X.
        if adata.raw is None:
            file.pop("raw", None)
        if adata.X is None:
            anndata.io.write_elem(file, "X", sparse.csr_matrix(adata.shape, dtype="float32"))
    path.write_bytes(buffer.getbuffer())
