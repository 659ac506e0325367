"""Real data sets, downloaded once and checked against their SHA-256."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from anndata import AnnData


class _File(NamedTuple):
    url: str
    sha256: str


_PBMC_COUNTS = _File(
    "https://cf.10xgenomics.com/samples/cell-exp/1.1.0/pbmc3k/pbmc3k_filtered_gene_bc_matrices.tar.gz",
    "847d6ebd9a1ec9a768f2be7e40ca42cbfe75ebeb6d76a4c24167041699dc28b5",
)
_PBMC_LABELS = _File(
    "https://raw.githubusercontent.com/chanzuckerberg/cellxgene/68dfbcc2eb675e96c6a5e2a6b7a0d3465ccf46bc"
    "/example-dataset/pbmc3k.h5ad",
    "0db367b991dd95809732b218539ede489bea99113807f62ebd7ccc970025fe38",
)
_KANG = _File(
    "https://exampledata.scverse.org/pertpy/kang_2018.h5ad",
    "e6a5adac64dcdeb36eaba27db49b63e0c64bb0ed4a64c6705971506b41c39830",
)


def pbmc3k(*, mirror: str | None = None) -> AnnData:
    """Fetch the raw counts of 2,638 blood cells from 10x Genomics, with the cell types of scanpy's tutorial.

    The files are kept in the cache folder. This has not been tried against the live hosts.

    Parameters
    ----------
    mirror
        The address of a server with the same paths.

    Returns
    -------
    AnnData
        With ``obs["cell_type"]``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> net = fb.infer(fb.datasets.pbmc3k(), "cell_type")  # doctest: +SKIP
    """
    counts, labels = _fetch(_PBMC_COUNTS, mirror), _fetch(_PBMC_LABELS, mirror).obs["louvain"]
    adata = counts[labels.index].copy()
    adata.obs["cell_type"] = labels
    return adata


def kang(*, mirror: str | None = None) -> AnnData:
    """Fetch the raw counts of blood cells from eight donors, with and without interferon beta (Kang et al. 2018).

    The file, as pertpy distributes it, is kept in the cache folder. This has not been tried against the live host.

    Parameters
    ----------
    mirror
        The address of a server with the same paths.

    Returns
    -------
    AnnData
        With ``cell_type``, ``donor``, ``condition`` (``ctrl`` or ``stim``) and ``sample`` in ``obs``.

    Examples
    --------
    >>> import fasjem_bio as fb
    >>> net = fb.infer(fb.datasets.kang(), "cell_type")  # doctest: +SKIP
    """
    adata = _fetch(_KANG, mirror)
    obs = adata.obs[["cell_type", "replicate", "label"]].rename(columns={"replicate": "donor", "label": "condition"})
    adata.obs = obs.assign(sample=obs["donor"].astype(str) + " " + obs["condition"].astype(str)).astype("category")
    return adata


def _fetch(file: _File, mirror: str | None) -> AnnData:
    from pooch import retrieve

    from .._utils.cache import cache_folder
    from ..db.download import DownloadError, download
    from ..io.expression import read

    address = urlsplit(file.url).path
    url, path = mirror.rstrip("/") + address if mirror else file.url, cache_folder() / "datasets" / Path(address).name
    try:  # Pooch prints the address that it is given, and a mirror's may hold a password.
        retrieve(file.url, file.sha256, path.name, path.parent, downloader=lambda _, to, __: download(url, Path(to)))
    except (DownloadError, ValueError) as error:
        reason = error if isinstance(error, DownloadError) else "its checksum is not the expected one"
        raise DownloadError(f"Could not fetch {path.name}: {reason}. Download {file.url} yourself to {path}.") from None
    with warnings.catch_warnings(action="ignore"):  # Of the age of the files.
        return read(path)
