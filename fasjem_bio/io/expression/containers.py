"""Files that hold a whole AnnData or something like it: h5ad, zarr, h5mu, and other HDF5 files."""

from __future__ import annotations

import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import pandas as pd
from anndata import AnnData

from ..._utils.messages import UnknownNameError, listing, logger
from ..._utils.sparse import check_sparse
from ...compute import backends
from ..archives import FileFormatError, is_swollen, members_of
from .loom import read_loom

FROM_R = "Load it in R, and save it with saveRDS(object, file), or for an .h5seurat file use SeuratDisk::Convert."
_ZARR_MARKS = (".zgroup", "zarr.json")
_RNA = ("rna", "gex", "mrna", "gene expression", "gene_expression")


def zarr_root(path: Path) -> str | None:
    """Give the place of a zarr store within a folder or a zip archive, or None if there is none."""
    if path.is_dir():
        return "" if any((path / name).exists() for name in _ZARR_MARKS) else None
    members = [name.rpartition("/") for name in members_of(path)] if zipfile.is_zipfile(path) else []
    roots = [folder for folder, _, name in members if name in _ZARR_MARKS and "/" not in folder]
    return min(roots, default=None)


def read_zarr(path: Path, root: str, *, backed: bool, part: str | None) -> AnnData:
    """Read an AnnData, or one modality of a MuData."""
    import zarr

    with _as_format_errors(path, "an AnnData zarr store"), ExitStack() as stack:
        store: Any = str(path)
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                if is_swollen(sum(each.file_size for each in archive.infolist()), path.stat().st_size):
                    raise FileFormatError(f"{path.name} unpacks past the size limit. If you trust it, unpack it.")
            store = zarr.storage.ZipStore(path, mode="r")
            if not backed:
                stack.callback(store.close)
        group = zarr.open_group(store, path=root, mode="r")
        if "mod" not in group and "obs" not in group:
            raise FileFormatError(
                f"{path.name} is a zarr store, but no AnnData or MuData. For Xenium, name its folder."
            )
        read = anndata.experimental.read_lazy if backed else anndata.read_zarr
        try:
            return _modality(group, part, read) if "mod" in group else read(group)
        except ImportError as error:
            remedy = "pip install 'fasjem-bio[dask]'"
            raise ImportError(f"Streaming zarr needs more libraries: {remedy} ({error}).") from error


def read_hdf5(path: Path, *, backed: bool, part: str | None) -> AnnData:
    """Tell the kinds of HDF5 files apart by what they hold."""
    with _as_format_errors(path, "an h5ad file, or another HDF5 file of expression"):
        with h5py.File(path, "r") as file:
            if "mod" in file:
                return _modality(file, part, anndata.io.read_elem)
            if "row_attrs" in file:
                return read_loom(file)
            if "assays" in file and "cell.names" in file:
                raise FileFormatError(f"{path.name} is an h5Seurat file. {FROM_R}")
            if "barcode_idx" in file or "umi" in file:
                raise FileFormatError(f"{path.name} lists molecules. Use Cell Ranger's filtered_feature_bc_matrix.h5.")
            matrices = [name for name, each in file.items() if isinstance(each, h5py.Group) and "barcodes" in each]
            is_anndata = "obs" in file
        if matrices and not is_anndata:
            return _cell_ranger(path, [] if "matrix" in matrices else [part] if part else matrices)
        if not is_anndata:
            raise FileFormatError(f"{path.name} is an HDF5 file, but no h5ad, h5mu, loom or Cell Ranger matrix.")
        return anndata.read_h5ad(path, backed="r" if backed else None)


def _cell_ranger(path: Path, genomes: list[str]) -> AnnData:
    """Read all features. Before version 3, each of the `genomes` has a matrix of its own."""
    scanpy = backends.import_scanpy()
    parts = [scanpy.read_10x_h5(path, genome=each or None, gex_only=False) for each in genomes or [""]]
    for part in parts:
        check_sparse(part.X)
    return parts[0] if len(parts) == 1 else anndata.concat(parts, axis=1, join="outer")


def _modality(file: Any, part: str | None, read: Callable[[Any], AnnData]) -> AnnData:
    """Read one modality alone, with the labels that the file holds for all."""
    names = sorted(file["mod"])
    if part is not None and part not in names:
        raise UnknownNameError("modality", part, names)
    chosen = [part] if part else names if len(names) == 1 else [name for name in names if name.lower() in _RNA]
    if len(chosen) != 1:
        raise FileFormatError(f"Cannot tell which of the modalities {listing(names)} is RNA. Name it with part.")
    logger.info("Reading the modality %r", chosen[0])
    adata, shared = read(file["mod"][chosen[0]]), anndata.io.read_elem(file["obs"])
    if not isinstance(adata.obs, pd.DataFrame):
        adata.obs = adata.obs.to_memory()
    if shared.index.is_unique:
        for name in shared.columns.difference(adata.obs.columns, sort=False):
            if not name.startswith(f"{chosen[0]}:"):
                adata.obs[name] = shared[name].reindex(adata.obs_names).array
    return adata


@contextmanager
def _as_format_errors(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (FileFormatError, UnknownNameError, ImportError):
        raise
    except MemoryError:
        raise MemoryError(f"{path} does not fit in memory. Stream it with backed=True, or --backed.") from None
    except Exception as error:  # HDF5, zarr and anndata each have errors of their own.
        raise FileFormatError(f"{path} is cut off, damaged or not {kind} ({error}). Save it again.") from error
