"""The loaders, against a local server with simulated cells in the layout of the real files."""

import hashlib
import os
import tarfile
from urllib.parse import urlsplit

import pandas as pd
import pytest
from scipy import io, sparse

import fasjem_bio as fb
from fasjem_bio._utils.cache import cache_folder
from fasjem_bio.datasets import _public
from tests.support.server import serve


@pytest.fixture
def publish(monkeypatch):
    with serve({}) as server:

        def publish(name, path):
            file, content = getattr(_public, name), path.read_bytes()
            monkeypatch.setattr(_public, name, file._replace(sha256=hashlib.sha256(content).hexdigest()))
            server.files[urlsplit(file.url).path] = content
            return server

        yield publish


@pytest.fixture
def kang_server(publish, tmp_path):
    adata = fb.datasets.donors(40, [2, 2], paired=True)
    adata.obs = adata.obs.drop(columns="sample").rename(columns={"donor": "replicate", "condition": "label"})
    adata.write_h5ad(tmp_path / "kang.h5ad")
    return publish("_KANG", tmp_path / "kang.h5ad")


def test_pbmc3k_joins_counts_and_labels(counts, publish, tmp_path):
    io.mmwrite(tmp_path / "matrix.mtx", sparse.coo_matrix(counts.X.T).astype(int))
    counts.var_names.to_frame().to_csv(tmp_path / "genes.tsv", sep="\t", header=False)
    (tmp_path / "barcodes.tsv").write_text("\n".join(counts.obs_names) + "\n")
    with tarfile.open(tmp_path / "counts.tar.gz", "w:gz") as archive:
        for name in ("matrix.mtx", "genes.tsv", "barcodes.tsv"):
            archive.add(tmp_path / name, f"filtered_gene_bc_matrices/hg19/{name}")
    labelled = counts[::-2].copy()
    labelled.obs = labelled.obs.rename(columns={"cell_type": "louvain"})
    labelled.write_h5ad(tmp_path / "labels.h5ad")
    publish("_PBMC_COUNTS", tmp_path / "counts.tar.gz")
    adata = fb.datasets.pbmc3k(mirror=publish("_PBMC_LABELS", tmp_path / "labels.h5ad").url)
    pd.testing.assert_frame_equal(adata.to_df(), labelled.to_df(), check_dtype=False, check_names=False)
    assert adata.obs["cell_type"].tolist() == labelled.obs["louvain"].tolist()


def test_a_file_is_fetched_once_and_again_if_damaged(kang_server):
    assert fb.datasets.kang(mirror=kang_server.url).obs.groupby("donor")["sample"].nunique().tolist() == [2, 2]
    fb.datasets.kang(mirror=kang_server.url)
    assert len(kang_server.requests) == 1
    (cache_folder() / "datasets/kang_2018.h5ad").write_bytes(b"damaged")
    fb.datasets.kang(mirror=kang_server.url)
    assert len(kang_server.requests) == 2


def test_a_wrong_file_is_not_kept(kang_server):
    kang_server.files = dict.fromkeys(kang_server.files, b"another file")
    with pytest.raises(fb.db.DownloadError, match=r"checksum.*Download https://.* yourself"):
        fb.datasets.kang(mirror=kang_server.url)
    assert not list((cache_folder() / "datasets").glob("*"))


@pytest.mark.live
@pytest.mark.skipif(not os.environ.get("FASJEM_BIO_LIVE"), reason="set FASJEM_BIO_LIVE=1 to contact the hosts")
def test_the_live_hosts():
    assert fb.datasets.pbmc3k().n_obs == 2638
    assert fb.datasets.kang().obs["sample"].nunique() == 16
