"""Helpers and stand-ins that tests share."""

import pickle
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb

ROOT = Path(__file__).parents[2]
#: Names that must stay text, and stay apart, wherever they go.
ODD_GENES = ["<script>alert(1)</script>", "=1+1", "../x", "NA", "a$b$c", 'q"uote, é', "__proto__", "-2+3"]
ODD_GROUPS = ["NK/T", "NK_T", r"$\bad{$ é </script>"]


def real_file(relative):
    from benchmarks.common import DATA

    if not (DATA / relative).exists():
        pytest.skip(f"the real data file {relative} is not part of the repository; see docs/benchmarks.md")
    return DATA / relative


def tolerates(*beginnings):
    """Mark a test whose data rightly raise these warnings. Any other of the package's warnings is an error."""
    return pytest.mark.filterwarnings(*(f"ignore:{each}:fasjem_bio.FasjemWarning" for each in beginnings))


def infer_and_doubts(adata, groupby="cell_type", **options):
    """Give the result and the calibration warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fb.CalibrationWarning)
        net = fb.infer(adata, groupby, inplace=False, **options)
    return net, [str(each.message) for each in caught if issubclass(each.category, fb.CalibrationWarning)]


def overlap(found, expected):
    left, right = pairs(found.consensus()), pairs(expected.consensus())
    assert len(right) >= 10, "a comparison of empty networks proves nothing"
    return len(left & right) / len(left | right)


def count_reads(monkeypatch):
    """Give a list that grows by the number of cells in each read of a sparse matrix on disk."""
    from fasjem_bio.matrix import chunks as matrix
    from fasjem_bio.matrix import compressed

    rows_read, wrap, convert = [], compressed.csr_of, matrix._on_host
    monkeypatch.setattr(compressed, "csr_of", lambda *parts: rows_read.append(len(parts[2]) - 1) or wrap(*parts))
    monkeypatch.setattr(matrix, "_on_host", lambda values: rows_read.append(values.shape[0]) or convert(values))
    return rows_read


def pairs(table):
    return set(map(frozenset, zip(table["source"], table["target"], strict=True)))


def weights(net):
    return {(frozenset((row.source, row.target)), row.group): row.weight for row in net.edges().itertuples()}


def assert_same_edges(found, expected, atol=1e-4):
    left, right = weights(found), weights(expected)
    assert right, "a comparison of empty networks proves nothing"
    assert left.keys() == right.keys()
    np.testing.assert_allclose([left[key] for key in right], list(right.values()), atol=atol)


def assert_same_tables(found, expected):
    assert (found.genes, found.groups, found.params) == (expected.genes, expected.groups, expected.params)
    pd.testing.assert_frame_equal(found.edges(), expected.edges(), check_exact=True)
    pd.testing.assert_frame_equal(found.consensus(), expected.consensus(), check_exact=True)
    pd.testing.assert_frame_equal(found.modules(), expected.modules(), check_exact=True)
    pd.testing.assert_frame_equal(found.checks(), expected.checks(), check_exact=True)
    pd.testing.assert_frame_equal(found.factors(), expected.factors(), check_exact=True)


def snapshot(adata):
    """Give bytes that change if anything in an AnnData does."""
    matrix = [np.asarray(getattr(adata.X, name)) for name in ("data", "indices", "indptr") if hasattr(adata.X, name)]
    arrays = [each.tobytes() for each in matrix if each.dtype != object]
    return pickle.dumps(
        (arrays, adata.obs.to_csv(), adata.var.to_csv(), repr(adata.uns), list(adata.varp), list(adata.varm))
    )


def peak_bytes(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
