"""Products of bytes are exact, so every machine gives the same, and rounding to bytes moves no null."""

import ctypes
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import fasjem_bio as fb
from fasjem_bio.compute.backends import CountModel, byte_products, choose_backend, lapack, to_host
from fasjem_bio.compute.backends.cpu import Cpu
from fasjem_bio.core.values import residuals
from tests.support import assert_same_edges, assert_same_tables


@pytest.fixture(params=["NumKong", "BLAS"])
def either_way(request, monkeypatch):
    """NumKong has a kernel for every processor, though it is only worth using on some."""
    monkeypatch.setattr(byte_products, "has_dot_instructions", lambda: request.param == "NumKong")


def assert_exact(backend, n_cells):
    rng = np.random.default_rng(0)
    values = rng.integers(-127, 128, (n_cells, 75))
    values[:, :3] = [127, -127, 127]  # The largest sums that there can be.
    left, right = (
        backend.as_bytes(backend.to_device(values.astype(np.float32)), genes) for genes in np.split(np.arange(75), [42])
    )
    square = backend.add_byte_products(backend.add_byte_products(None, left), left)
    expected = values.T @ values
    assert np.array_equal(np.triu(to_host(square)), np.triu(2 * expected[:42, :42]))
    assert np.array_equal(to_host(backend.add_byte_products(None, left, right)), expected[:42, 42:])


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("n_threads", [1, 3, 50])
@pytest.mark.parametrize("n_cells", [1, 191, 1024, 1025, 32_768])
def test_products_are_exact(n_cells, n_threads):
    assert_exact(Cpu(n_threads), n_cells)


def test_products_are_exact_on_a_gpu(gpu):
    assert_exact(choose_backend(gpu), 5000)


def test_a_gpu_rounds_to_the_same_bytes(gpu):
    rng = np.random.default_rng(0)
    rates, depth, strata = rng.lognormal(-2, 2.5, (3, 500)), rng.lognormal(0, 0.5, 4000), np.arange(4000) % 3
    counts, model = rng.poisson(rates[strata] * depth[:, None]), CountModel(10, 4, 127 / 4, 0.01)
    on_cpu, on_gpu = (
        to_host(
            each.pearson_residuals(each.to_device(counts), depth, each.to_device(rates.astype("f4")), strata, model)[0]
        )
        for each in map(choose_backend, ["cpu", gpu])
    )
    assert np.array_equal(on_cpu, on_gpu)
    assert (on_cpu.max(), np.ptp(on_cpu % 1)) == (127, 0)


def test_a_processor_without_dot_instructions_gives_the_very_same_result(monkeypatch):
    adata, found = fb.datasets.counts(150, [3000, 300]), []
    for offered in (True, False):
        monkeypatch.setattr(byte_products, "has_dot_instructions", lambda offered=offered: offered)
        found.append(fb.infer(adata, "cell_type", covariates="depth"))
    assert len(found[0].edges()) > 50
    assert_same_tables(*found)


@pytest.mark.parametrize(
    "options", [{"dtype": "float64"}, {"transform": "log"}, {"transform": "none"}, {"method": "paper"}], ids=str
)
@pytest.mark.filterwarnings("ignore::fasjem_bio.CalibrationWarning")  # Some of these settings do not suit counts.
def test_other_values_keep_their_precision(counts, options, monkeypatch):
    used = []
    monkeypatch.setattr(Cpu, "as_bytes", lambda *given, right=Cpu.as_bytes: used.append(1) or right(*given))
    fb.infer(counts, "cell_type", device="cpu", **options)
    assert not used
    fb.infer(counts, "cell_type", device="cpu")
    assert used


def test_rounding_links_no_rare_genes_among_many_cells(monkeypatch):
    """Rounded plainly, their zeros would all step from 0 to -1 at the same depth."""
    rng = np.random.default_rng(0)
    means = np.r_[np.full(40, 2.5e-4), np.geomspace(1e-3, 0.1, 40), np.full(20, 5)]
    adata = ad.AnnData(rng.poisson(np.outer(rng.lognormal(0, 0.4, 150_000), means)).astype(np.float32))
    adata.obs["cell_type"] = "A"

    def z_scores(dtype):
        net = fb.infer(adata, "cell_type", lam=0, v=0, dtype=dtype, inplace=False)
        estimate = net._estimate
        return estimate.plain[np.lexsort([estimate.second, estimate.first]), 0] * np.sqrt(adata.n_obs)

    exact = z_scores("float64")
    assert len(exact) == 4950
    assert np.abs(z_scores("float32") - exact).clip(max=9)[np.abs(exact) < 2].max() < 0.3
    monkeypatch.setattr(residuals, "RARE_COUNT", 0)
    assert np.abs(z_scores("float32") - exact).max() > 3


def test_lapack_with_integers_of_64_bits(counts, monkeypatch):
    """NumPy's wheels bring such a build of OpenBLAS, which stands in here for that of a SciPy built with them."""
    paths = list(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
    if not paths:
        pytest.skip("NumPy has no OpenBLAS with 64-bit integers of its own")
    library, expected = ctypes.CDLL(str(paths[0])), fb.infer(counts, "cell_type", n_factors=1)

    def routine(name, n_arguments):
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)((f"scipy_{name}_64_", library))

    monkeypatch.setattr(lapack, "_routine", routine)
    monkeypatch.setattr(lapack, "_integer", lapack._integer.__wrapped__)
    config = {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
    monkeypatch.setattr(lapack.scipy, "show_config", lambda mode: config)
    assert lapack._integer() is ctypes.c_int64
    assert_same_edges(fb.infer(counts, "cell_type", n_factors=1), expected)
    assert Cpu().cholesky(np.array([[1.0, 2.0], [2.0, 1.0]])) is None


def test_blas_serves_where_numkong_is_not_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "numkong", None)
    assert not byte_products.has_dot_instructions.__wrapped__()
