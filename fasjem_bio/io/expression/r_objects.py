"""Seurat objects, Bioconductor's experiments and bare matrices, as AnnData."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._utils.messages import UnknownNameError, listing, logger
from ..archives import FileFormatError
from ..rdata import MALFORMED, RObject, parse
from .names import OVER_GENES, likeness_to_genes
from .r_places import add_images, add_spatial_coords
from .r_values import RMatrix, UnreadMatrixError, as_column, as_frame, as_matrix, as_names, is_empty, is_matrix

SUFFIXES = (".rds", ".rda", ".rdata", ".robj")
#: Seurat's assays of measured RNA, and those that are computed from them or measure something else.
_MEASURED = ("rna", "spatial", "xenium", "nanostring", "vizgen", "originalexp")
_OTHER = ("sct", "integrated", "adt", "hto", "atac", "peaks", "prediction.score", "sketch", "mnn")


def read_r(path: Path, part: str | None, genes_in: str | None) -> AnnData | pd.DataFrame:
    """Read one object of a file. `part` names an object, an assay, or both as ``object/assay``.

    A data frame that has names or labels among its columns is left to the reader of tables.
    """
    objects = parse(path)
    try:
        found, assay = _choose_object(objects, part, path.name)
        if "meta.data" in found.attributes:
            return _seurat(found, assay, path.name)
        if "colData" in found.attributes:
            return _experiment(found, assay, path.name)
        if assay is not None:
            raise UnknownNameError(f"object in {path.name} named", assay, objects)
        if _is_frame(found):
            frame = as_frame(found)
            has_ids = isinstance(frame.index, pd.RangeIndex) and OVER_GENES.fullmatch(frame.columns[0])
            if has_ids or not _is_table(found):
                return frame
        return _bare(found, genes_in)
    except (FileFormatError, UnknownNameError):
        raise
    except (*MALFORMED, RecursionError) as error:
        raise FileFormatError(f"{path.name} holds a damaged object ({error}). Save it again.") from error


def _is_frame(found: RObject) -> bool:
    """Whether this is a data frame with numbers. A tibble and a data.table are ones too."""
    classes = found["class"].value
    return classes is not None and "data.frame" in classes and _share_of_numbers(found) > 0


def _is_table(found: RObject) -> bool:
    return _is_frame(found) and _share_of_numbers(found) == 1


def _share_of_numbers(found: RObject) -> float:
    frame = as_frame(found)
    return frame.select_dtypes(["number", "bool"]).shape[1] / max(frame.shape[1], 1)


def _has_assays(found: RObject) -> bool:
    return "assays" in found.attributes and bool({"meta.data", "colData"} & found.attributes.keys())


def _choose_object(objects: dict[str, RObject], part: str | None, file: str) -> tuple[RObject, str | None]:
    """Give the object and the name of its assay. A plain list is looked into."""
    for name, each in list(objects.items()):
        if isinstance(each.value, list) and each.kind in ("", "list", "DGEList"):
            objects |= {inner if inner not in objects else f"{name}${inner}": x for inner, x in each.items().items()}
    kinds: tuple[Callable[[RObject], bool], ...] = (
        _has_assays,
        is_matrix,
        _is_table,
        lambda each: _is_frame(each) and _share_of_numbers(each) > 0.5,
        _is_frame,
    )
    usable = [[name for name, each in objects.items() if kind(each)] for kind in kinds]
    name, _, assay = (part or "").partition("/")
    if part and any(name in each for each in usable):
        return objects[name], assay or None
    if not (best := next(filter(None, usable), [])):
        classes = [each.kind for each in objects.values() if each.kind]
        raise FileFormatError(
            f"{file} holds no Seurat object of version 3 or later, no SummarizedExperiment and no matrix"
            + f", but {listing(dict.fromkeys(classes))}" * bool(classes)
            + ". Update an older Seurat object in R with UpdateSeuratObject, or save its counts alone."
        )
    if len(best) > 1:
        raise FileFormatError(f"{file} holds several objects: {listing(best)}. Name one with part, or --part.")
    return objects[best[0]], part


def _seurat(found: RObject, part: str | None, file: str) -> AnnData:
    assays, active = found["assays"].items(), found["active.assay"].value[0]
    if part is not None and part not in assays:
        raise UnknownNameError(f"object or assay in {file} named", part, assays)

    def rank(name: str) -> tuple[bool, bool, bool, bool]:
        return name != "RNA", name.lower() not in _MEASURED, name.lower().startswith(_OTHER), name != active

    name = part or min(assays, key=rank)
    assay = assays[name]
    layers, var = _split_layers(assay) if "layers" in assay.attributes else _slots(assay)
    if not layers:
        raise FileFormatError(f"The assay {name!r} of {file} holds no values. Choose another with part.")
    main, (values, genes, cells) = next(iter(layers.items()))
    others = f", and not {listing(sorted(assays.keys() - {name}))}; choose with part" * (len(assays) > 1 and not part)
    logger.warning(
        "%s: reading the %s of the assay %r%s.", file, "counts" if main == "counts" else repr(main), name, others
    )
    obs = as_frame(found["meta.data"])
    if "ident" not in obs and np.shape(found["active.ident"].value) == (len(obs),):
        names = found["active.ident"]["names"].value
        obs["ident"] = pd.Series(as_column(found["active.ident"]), obs.index if names is None else names)
    adata = AnnData(values, obs=obs.loc[cells], var=var.reindex(genes))
    for layer, each in list(layers.items())[1:]:
        if each.values.shape == values.shape and not _same(each.values, values):
            adata.layers[layer] = each.values
    _add_embeddings(adata, {key: each["cell.embeddings"] for key, each in found["reductions"].items().items()})
    add_images(adata, found["images"].items())
    return adata


def _slots(assay: RObject) -> tuple[dict[str, RMatrix], pd.DataFrame]:
    """Read an assay of version 3 or 4."""
    filled = [name for name in ("counts", "data") if not is_empty(assay[name])] or ["scale.data"]
    return {name: as_matrix(assay[name]) for name in filled if not is_empty(assay[name])}, as_frame(
        assay["meta.features"]
    )


def _split_layers(assay: RObject) -> tuple[dict[str, RMatrix], pd.DataFrame]:
    """Read an assay of version 5, whose layers, such as counts.1 and counts.2, each hold some cells and genes."""
    stored = assay["layers"].items()
    layers: dict[str, RMatrix] = {}
    (genes, has_gene), (cells, has_cell) = _members(assay["features"]), _members(assay["cells"])
    for kind in ("counts", "data", "scale.data"):
        names = [name for name in stored if name.startswith(f"{kind}.")]
        names = [kind] if kind in stored else [name for name in names if "Gene Expression" in name] or names
        if not names or (layers and kind == "scale.data"):
            continue
        n_holding, any_gene = sum(has_cell[name].astype(int) for name in names), np.any([has_gene[n] for n in names], 0)
        if np.max(n_holding) > 1:
            raise FileFormatError(f"The layers {listing(names)} hold the same cells. In R, keep one and save again.")
        with suppress(*[UnreadMatrixError] * bool(layers)):
            parts = [_widened(as_matrix(stored[name]).values, has_gene[name][any_gene]) for name in names]
            order = np.argsort(np.concatenate([np.flatnonzero(has_cell[name]) for name in names]))
            values = parts.pop() if len(parts) == 1 else _stacked(parts)[order]
            layers[kind] = RMatrix(values, genes[any_gene], cells[np.asarray(n_holding) > 0])
    var = as_frame(assay["meta.data"])
    return layers, var.set_axis(genes) if len(var) == len(genes) else pd.DataFrame(index=genes)


def _members(table: RObject) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give the names of all genes or cells, and mark those that each layer has."""
    names, layers = (as_names(each.value) for each in table["dimnames"].value)
    return names, dict(zip(layers, table.value.reshape(len(layers), len(names)) > 0, strict=True))


def _widened(values: Any, present: np.ndarray) -> Any:
    """Give zeros to the genes that a layer lacks, as Seurat does when it joins them."""
    if present.all():
        return values
    values, places = sparse.csr_matrix(values), np.flatnonzero(present).astype(np.int32)
    return sparse.csr_matrix((values.data, places[values.indices], values.indptr), (values.shape[0], len(present)))


def _stacked(parts: list[Any]) -> Any:
    stacked = sparse.vstack(list(map(sparse.csr_matrix, parts)), "csr")
    parts.clear()
    return stacked


def _same(one: Any, other: Any) -> bool:
    """Whether the normalised values are just the counts again, as before NormalizeData."""
    return sparse.issparse(one) and sparse.issparse(other) and np.array_equal(one.data, other.data)


def _experiment(found: RObject, part: str | None, file: str) -> AnnData:
    internal = found["int_colData"]["listData"].items()
    alternatives = internal.get("altExps", RObject())["listData"].items()
    obs = as_frame(found["colData"])
    source = alternatives[part]["se"] if part in alternatives else found
    holder = source["assays"]
    bound = holder[".xData"].items() or holder.items()  # Before Bioconductor 3.10, assays were kept in an environment.
    assays = bound.get(".->data", bound.get("data", holder["data"]))["listData"].items()
    if part is not None and part not in (*assays, *alternatives):
        raise UnknownNameError(f"object or assay in {file} named", part, [*assays, *alternatives])
    main = part if part in assays else next((name for name in assays if name.lower() == "counts"), next(iter(assays)))
    if len(assays) > 1:
        logger.warning("%s: reading the assay %r; the others become layers.", file, main)
    values, genes, cells = as_matrix(assays[main])
    ranges = source["rowRanges"]
    var = as_frame((ranges if ranges.kind else source)["elementMetadata"])
    given = [each["NAMES"].value for each in (source, ranges["partitioning"], ranges["ranges"])]
    genes = next((as_names(each) for each in given if each is not None), genes)
    cells = cells if isinstance(obs.index, pd.RangeIndex) else obs.index.to_numpy(object)
    adata = AnnData(values, obs=_named(obs, cells, values.shape[0]), var=_named(var, genes, values.shape[1]))
    for name in assays.keys() - {main}:
        with suppress(UnreadMatrixError):
            adata.layers[name] = as_matrix(assays[name]).values
    _add_embeddings(adata, internal.get("reducedDims", found["reducedDims"])["listData"].items())
    add_spatial_coords(adata, internal.get("spatialCoords", RObject()))
    return adata


def _bare(found: RObject, genes_in: str | None) -> AnnData:
    if _is_frame(found):
        frame = as_frame(found)
        rows = None if isinstance(frame.index, pd.RangeIndex) else frame.index.to_numpy(object)
        values, genes, cells = RMatrix(
            np.ascontiguousarray(frame.to_numpy(np.float64).T), rows, frame.columns.to_numpy()
        )
    else:
        values, genes, cells = as_matrix(found)
    as_stored, turned = (0 if each is None else likeness_to_genes(each) for each in (genes, cells))
    if genes_in == "columns" or (genes_in is None and turned > as_stored):
        values, genes, cells = values.T.tocsr() if sparse.issparse(values) else values.T.copy(), cells, genes
    none = pd.DataFrame()
    return AnnData(values, obs=_named(none, cells, values.shape[0]), var=_named(none, genes, values.shape[1]))


def _named(frame: pd.DataFrame, names: Sequence[str] | np.ndarray | None, length: int) -> pd.DataFrame:
    if names is None and length > 2**22:
        raise ValueError("a vast matrix has no names")
    index = pd.RangeIndex(1, length + 1).astype(str) if names is None else pd.Index(names, dtype=object)
    return frame.set_axis(index) if len(frame.columns) else pd.DataFrame(index=index)


def _add_embeddings(adata: AnnData, embeddings: dict[str, RObject]) -> None:
    for name, each in embeddings.items():
        if isinstance(each.value, np.ndarray) and is_matrix(each):
            values, cells, _ = as_matrix(each)
            if cells is not None and not adata.obs_names.equals(pd.Index(cells)) and pd.Index(cells).is_unique:
                values = pd.DataFrame(values.T, cells).reindex(adata.obs_names).to_numpy().T
            adata.obsm[f"X_{name.lower()}"] = np.ascontiguousarray(values.T)
