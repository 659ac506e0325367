import ctypes
import importlib.util
import json
import multiprocessing
import os
import re
import subprocess
import sys
import warnings
from functools import partial
from types import SimpleNamespace

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import fasjem_bio as fb
from benchmarks import gpu as on_a_card
from benchmarks import spoiled
from benchmarks.common import upper
from fasjem_bio.cli import main
from fasjem_bio.compute.backends import cell_kernels, choose_backend, gpu_state, launching, uploading
from fasjem_bio.compute.backends.stepping import in_step, together
from fasjem_bio.compute.machine import Resources, Workload, resources
from fasjem_bio.core import settings
from tests.support import ROOT, assert_same_edges

KERNELS = launching.source()
NAMES = re.findall(r"^(?:SPARSE_)?KERNEL\((\w+),", KERNELS, re.MULTILINE)
needs_cupy = pytest.mark.skipif(importlib.util.find_spec("cupy") is None, reason="CuPy is not installed")


@pytest.fixture
def every_job_is_large(monkeypatch):
    monkeypatch.setattr(resources, "_SECONDS_WORTH_A_GPU", 0)


class AnyMatrixAnnData(ad.AnnData):
    """AnnData's own setter does not know the stand-in's types."""

    matrix = None
    X = property(lambda self: self.matrix, lambda self, value: None)


def moved_to_device(adata, sparse):
    """Give what ``rapids_singlecell.get.anndata_to_GPU`` leaves."""
    cupy, stand_in = sys.modules["cupy"], sys.modules["tests.support.strict_cupy"]
    if not sparse:
        values = cupy.asarray(adata.to_df().to_numpy())
    elif cupy.ndarray is stand_in.ndarray:
        values = stand_in.csr_matrix(adata.X)
    else:
        values = importlib.import_module("cupyx.scipy.sparse").csr_matrix(adata.X)
    moved = AnyMatrixAnnData(obs=adata.obs, var=adata.var)
    moved.matrix = values
    return moved


def prepared(counts, values):
    adata = counts.copy()
    if values in ("log-normalised", "scaled"):
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    if values == "scaled":
        adata.X = adata.X.toarray()
        sc.pp.scale(adata)
    if values == "intensities":
        adata.X = adata.X.toarray() + np.random.default_rng(0).random(adata.shape, np.float32)
    return adata


SETTINGS = [
    {},
    {"norm": "groupinf", "epsilon": 1.5, "n_edges": 80},
    {"method": "paper", "n_edges": 80},
    {"covariates": "depth", "dtype": "float64"},
    {"transform": "rank"},
    {"n_factors": 2},
    {"memory": "1MB", "n_top_genes": 60},
]


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_same_edges_as_the_cpu(counts, options, gpu):
    net = fb.infer(counts, "cell_type", device=gpu, **options)
    assert net.params["device"] == "gpu"
    assert_same_edges(net, fb.infer(counts, "cell_type", device="cpu", **options))


@pytest.mark.parametrize("target", ["gpu", "cpu"])
@pytest.mark.parametrize(
    ("values", "sparse"), [("counts", True), ("log-normalised", True), ("scaled", False), ("intensities", False)]
)
def test_input_that_is_on_the_device(counts, values, sparse, target, gpu):
    adata = prepared(counts, values)
    gpu_state()
    net = fb.infer(moved_to_device(adata, sparse), "cell_type", n_top_genes=110, device=target)
    assert net.params["values"] == values
    assert_same_edges(net, fb.infer(adata, "cell_type", n_top_genes=110, device="cpu"))


def test_the_search_and_the_checks(counts, gpu):
    gpu_state()
    adata = spoiled.with_factors(3, n_genes=150, n_cells=[500, 500])
    adata.obs["batch"] = spoiled.batches(adata)
    found, expected = (
        fb.infer(moved_to_device(adata, sparse=False), "cell_type", device=gpu),
        fb.infer(adata, "cell_type", device="cpu"),
    )
    assert (found.params["device"], expected.params["device"], found.params["n_factors"]) == ("gpu", "cpu", [3, 3])
    assert_same_edges(found, expected)
    pd.testing.assert_frame_equal(found.checks(), expected.checks(), atol=0.011)

    moved = moved_to_device(prepared(counts, "scaled"), sparse=False)
    moved.layers["counts"] = counts.X
    assert_same_edges(fb.infer(moved, "cell_type", device=gpu), fb.infer(counts, "cell_type", device="cpu"))


def test_estimator_and_tuning(gaussian, gpu):
    gpu_state()
    labels = np.arange(gaussian.n_obs) % 2
    found = fb.FASJEM(device=gpu).fit(sys.modules["cupy"].asarray(gaussian.X), labels)
    np.testing.assert_allclose(
        upper(found.precision_), upper(fb.FASJEM(device="cpu").fit(gaussian.X, labels).precision_), atol=1e-3
    )
    losses = [fb.tune(gaussian, "cell_type", n_folds=2, device=device).table["loss"] for device in (gpu, "cpu")]
    np.testing.assert_allclose(*losses, atol=1e-4)


def like_kang():
    """Simulate eight groups with a covariate. The counts depend on the steps, and hardly on the sizes."""
    adata = fb.datasets.counts(400, [150, 150, 100, 100, 80, 80, 60, 60], mean_count=2)
    adata.obs["sample"] = pd.Categorical(np.arange(adata.n_obs) % 4).rename_categories(str)
    return adata


def test_the_groups_share_launches_and_waits_and_the_matrix_goes_up_once(stand_in_gpu):
    adata, state = like_kang(), stand_in_gpu.state
    gpu_state()
    stand_in_gpu.reset()
    net = fb.infer(adata, "cell_type", covariates="sample", device="gpu", n_top_genes=390)
    assert len(net.edges()) > 100
    assert len(state.launches) < 750
    assert len(state.waits) < 75
    assert state.uploads.count(adata.X.data.nbytes) == 2  # The values and their columns.
    assert state.launches.count("gemmEx") == 8
    assert state.launches.count("pearson_residuals") <= 4
    assert 390 * 389 // 2 not in state.copies_to_host


@pytest.mark.parametrize(
    "call",
    [
        lambda adata, **options: fb.membership(adata, **options),
        lambda adata, **options: fb.partners(adata, "G0", "cell_type", **options),
        lambda adata, **options: fb.compare(adata, "cell_type", condition="condition", sample="sample", **options),
        lambda adata, **options: fb.infer(adata, "cell_type", n_top_genes=None, **options),
    ],
    ids=["membership", "partners", "compare", "screen"],
)
def test_other_calls_read_the_cells_on_the_device(stand_in_gpu, monkeypatch, call):
    adata = fb.datasets.donors(60, [3, 3])
    adata.X = sparse.csr_matrix(adata.X, dtype=np.float32)
    fb.infer(adata, "cell_type")
    monkeypatch.setattr(settings, "SCREEN_FROM", 50)
    gpu_state()
    for name in ("overview", "gather", "tally", "add_by_term", "add_products", "mix", "pearson_residuals"):
        monkeypatch.delattr(cell_kernels, name)
    call(adata, device="gpu")
    assert stand_in_gpu.state.uploads.count(adata.X.data.nbytes) == 2


def test_only_a_large_job_or_cells_that_are_there_take_the_gpu(stand_in_gpu, gaussian):
    def chosen(workload):
        with Resources(memory="100GB", n_jobs=1).open(workload) as machine:
            return machine.backend.name

    assert fb.infer(gaussian, "cell_type").params["device"] == "cpu"
    assert gpu_state.cache_info().currsize == 0, "a small job does not even start CUDA"
    assert chosen(Workload(2000, [1700] * 8)) == "cpu"
    assert chosen(Workload(2000, [50_000] * 20)) == "gpu"
    assert chosen(Workload(2000, [1700] * 8, n_screened=20_000, screens=True)) == "gpu"
    assert fb.infer(moved_to_device(gaussian, sparse=False), "cell_type").params["device"] == "gpu"


def test_unsorted_repeated_and_damaged_indices(counts, gpu):
    expected, matrix = fb.infer(counts, "cell_type", device="cpu"), counts.X.tocsr()
    halves = np.column_stack([matrix.data // 2, matrix.data - matrix.data // 2]).ravel()
    counts.X = sparse.csr_matrix((halves, matrix.indices.repeat(2), 2 * matrix.indptr), matrix.shape)
    assert_same_edges(fb.infer(counts, "cell_type", device=gpu), expected)
    matrix.indices[matrix.indptr[501] - 1] = counts.n_vars
    with pytest.raises(ValueError, match="damaged"):
        choose_backend(gpu).take_cells(matrix)


@pytest.mark.parametrize("form", ["csr", "int32", "uint16", "dense", "column-major", "on disk"])
def test_a_matrix_goes_up_in_pieces(counts, form, gpu, monkeypatch, tmp_path):
    expected = fb.infer(counts, "cell_type", device="cpu")
    monkeypatch.setattr(uploading, "_PIECE", 9_999)
    monkeypatch.setattr(uploading, "_WORTH_THREADS", 999)
    if form in ("dense", "column-major"):
        counts.X = counts.X.toarray(order="C" if form == "dense" else "F")
    elif form == "on disk":
        counts.write_h5ad(tmp_path / "cells.h5ad", compression="gzip")
        counts = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    else:
        counts.X = counts.X.astype(np.float32 if form == "csr" else form)
    assert_same_edges(fb.infer(counts, "cell_type", device=gpu, memory="3MB", inplace=False), expected)


def test_integers_keep_their_values_on_the_device(gpu):
    for values in ([3, -(2**24) - 1], [3, 2**24 + 1], [3, 2**24 - 1]):
        rows = choose_backend(gpu).take_cells(sparse.csr_matrix([values], dtype=np.int32))
        assert rows.get().data.tolist() == values
    assert rows.dtype == np.float32


def test_features_that_are_no_genes_are_dropped_on_the_device(counts, gpu):
    counts.var["feature_types"] = np.where(np.arange(counts.n_vars) % 10, "Gene Expression", "Antibody Capture")
    net = fb.infer(counts, "cell_type", device=gpu)
    assert len(net.genes) == 108
    assert_same_edges(net, fb.infer(counts, "cell_type", device="cpu"))


def test_jobs_in_step_share_operations_and_end_together_on_an_error():
    batches, ended = [], []

    def doubled(items):
        batches.append(items)
        return [2 * each for each in items]

    def job(number):
        try:
            for _ in range(number):
                number = together(doubled, number)
            return 1 / number
        finally:
            ended.append(number)

    assert in_step([partial(job, 1), partial(job, 2)]) == [1 / 2, 1 / 8]
    assert batches == [[1, 2], [4]]
    with pytest.raises(ZeroDivisionError):
        in_step([partial(job, 3), partial(job, 0)])
    assert ended == [2, 8, 0, 3]


def test_the_command_for_a_card_compares_both_devices(stand_in_gpu):
    row = on_a_card.side_by_side(on_a_card.edges, on_a_card.atlas(1000, n_genes=420, rows=500, n_groups=2))
    assert row["pairs"] > 50
    assert row["in both"] == row["pairs"] == row["pairs on the GPU"]


def test_groups_stream_through_a_small_device(stand_in_gpu):
    adata = fb.datasets.shared_graphs(200, [100] * 12)
    stand_in_gpu.state.free_bytes = 2_600_000
    net = fb.infer(adata, "cell_type", device="gpu", memory="4MB")
    assert stand_in_gpu.state.copies_to_host.count(200 * 199 // 2) > 6
    assert_same_edges(net, fb.infer(adata, "cell_type", device="cpu"))


@pytest.mark.usefixtures("every_job_is_large")
def test_a_device_that_is_too_small(stand_in_gpu, gaussian):
    stand_in_gpu.state.free_bytes = 1000
    with pytest.raises(MemoryError, match="device='cpu'"):
        fb.infer(gaussian, "cell_type", device="gpu")
    with pytest.warns(fb.FasjemWarning, match="Using the CPU"):
        assert fb.infer(gaussian, "cell_type").params["device"] == "cpu"


def test_free_memory_heeds_the_pools_limit_and_rmm(stand_in_gpu, monkeypatch):
    backend, state = choose_backend("gpu"), stand_in_gpu.state
    state.pool_limit = 1000
    assert backend.free_bytes() == 1000
    state.allocator, state.free_bytes = print, 50
    assert backend.free_bytes() == 50
    resource = SimpleNamespace(
        allocation_counts={"current_bytes": 300}, upstream_mr=SimpleNamespace(pool_size=lambda: 900)
    )
    monkeypatch.setitem(
        sys.modules, "rmm", SimpleNamespace(mr=SimpleNamespace(get_current_device_resource=lambda: resource))
    )
    assert backend.free_bytes() == 650


@pytest.mark.parametrize("form", ["host csr", "host csc", "device csr", "device csc", "dask"])
def test_a_matrix_that_does_not_fit_streams_through_the_device(stand_in_gpu, counts, form):
    expected = fb.infer(counts, "cell_type", n_top_genes=60, device="cpu")
    gpu_state()
    counts.X = counts.X.astype(np.int32 if "host" in form else np.float32).asformat("csc" if "csc" in form else "csr")
    if form == "dask":
        counts.X = pytest.importorskip("dask.array").from_array(counts.X, chunks=(1000, -1))
    stand_in_gpu.state.free_bytes = 1_500_000
    adata = moved_to_device(counts, sparse=True) if "device" in form else counts
    assert_same_edges(fb.infer(adata, "cell_type", n_top_genes=60, device="gpu", memory="1MB"), expected)
    assert stand_in_gpu.state.launches.count("scatter") > 1
    assert max(stand_in_gpu.state.uploads) < counts.X.shape[0] * counts.X.shape[1]


def test_more_genes_than_32_bits_can_address(stand_in_gpu):
    stand_in_gpu.state.free_bytes = 10**12
    workload = Workload(46_341, [100])
    with pytest.raises(MemoryError, match="at most 46,340 genes"), Resources(device="gpu", memory="1TB").open(workload):
        pass


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.usefixtures("every_job_is_large")
def test_a_forked_child_uses_the_cpu(stand_in_gpu, gaussian):
    def child():
        stand_in_gpu.state.n_devices = 0  # As CUDA answers once its parent has a context.
        os._exit(fb.infer(gaussian, "cell_type").params["device"] != "cpu")

    assert gpu_state().backend is not None
    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    process.join(60)
    assert process.exitcode == 0


@pytest.mark.parametrize("operation", ["matmul", "multiply", "add_gram", "pearson_residuals", "sum_rows"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_self_check_covers_each_product_in_each_precision(stand_in_gpu, monkeypatch, operation, dtype):
    gpu_class = importlib.import_module("fasjem_bio.compute.backends.gpu").Gpu
    right = getattr(gpu_class, operation)

    def wrong(self, first, *others):
        result = right(self, first, *others)
        if isinstance(result, tuple):
            return result[0] * (1.1 if result[0].dtype == dtype else 1), result[1]
        return result * 1.1 if first is not None and result.dtype == dtype else result

    monkeypatch.setattr(gpu_class, operation, wrong)
    assert dtype in gpu_state().reason


def test_doctor_names_missing_libraries(stand_in_gpu, monkeypatch, capsys):
    def load(name):
        if name == "cusolver":
            raise RuntimeError("not found")

    monkeypatch.setitem(sys.modules, "cuda", SimpleNamespace(pathfinder=SimpleNamespace(load_nvidia_dynamic_lib=load)))
    stand_in_gpu.state.n_devices = 0
    assert main(["doctor"]) == 0
    assert "missing: cusolver." in capsys.readouterr().out


def test_an_indefinite_matrix_is_noticed(gpu):
    backend = choose_backend(gpu)
    assert backend.cholesky(backend.to_device(np.array([[1.0, 2.0], [2.0, 1.0]]))) is None


@pytest.mark.usefixtures("every_job_is_large")
def test_without_a_device(stand_in_gpu, gaussian):
    stand_in_gpu.state.n_devices = 0
    with warnings.catch_warnings(action="error"):
        assert fb.infer(gaussian, "cell_type").params["device"] == "cpu"
    with pytest.raises(RuntimeError, match="nvidia-smi"):
        fb.infer(gaussian, "cell_type", device="gpu")


def test_without_cupy(stand_in_gpu, gaussian, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match=r"fasjem-bio\[cuda12\]"):
        fb.infer(gaussian, "cell_type", device="gpu")


@pytest.mark.usefixtures("every_job_is_large")
def test_a_device_with_wrong_answers_is_not_used(stand_in_gpu, gaussian, monkeypatch):
    monkeypatch.setattr(sys.modules["cupyx.scipy.linalg"], "solve_triangular", lambda factor, *args, **kwargs: factor)
    with pytest.warns(fb.FasjemWarning, match="failed its self-check"):
        assert fb.infer(gaussian, "cell_type").params["device"] == "cpu"
    with pytest.raises(RuntimeError, match="doctor"):
        fb.infer(gaussian, "cell_type", device="gpu")


def test_doctor_times_both_devices(gpu, capsys):
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert all(part in output for part in ("BLAS:", "threads", "passed its self-check", "\nCPU: "))
    assert output.count("simulated genes") == 2


def test_the_stand_in_is_strict(stand_in_gpu):
    cupy = sys.modules["cupy"]
    array = cupy.zeros(3)
    for misuse in (
        lambda: array + np.ones(3),
        lambda: np.ones(3) * array,
        lambda: np.asarray(array),
        lambda: cupy.sqrt(np.ones(3)),
    ):
        with pytest.raises(TypeError):
            misuse()


def test_offsets_have_64_bits(stand_in_gpu):
    library = stand_in_gpu.host_build(KERNELS)
    library.host_position.restype = library.host_thread_index.restype = ctypes.c_int64
    assert library.host_position(*map(ctypes.c_int64, (100_000, 99_999, 99_998))) == 100_000 * 99_999 // 2 - 1
    assert library.host_thread_index(80_000_000, 128, 5) == 80_000_000 * 128 + 5


@needs_cupy
def test_every_call_exists_in_the_real_cupy(stand_in_gpu, counts):
    for options in SETTINGS:
        fb.infer(counts, "cell_type", device="gpu", **options)
    for values in ("log-normalised", "scaled", "intensities"):
        fb.infer(moved_to_device(prepared(counts, values), values == "log-normalised"), "cell_type", n_top_genes=60)
    fb.membership(counts, modules={"one": ["G0", "G1", "G2"]}, device="gpu")
    counts.var["feature_types"] = np.where(np.arange(counts.n_vars) % 10, "Gene Expression", "Antibody Capture")
    counts.X.data **= 3.3
    fb.infer(counts, "cell_type", transform="log", device="gpu")
    wrong = [
        ["cupy.potri", 1, []],
        ["cupy.linalg.cholesky", 1, ["lower"]],
        ["cupy.ndarray.sum", 0, ["where"]],
        ["cupy.sqrt", 3, []],
    ]
    calls = json.dumps([*stand_in_gpu.calls, *wrong])
    done = subprocess.run(
        [sys.executable, ROOT / "tests/support/real_cupy.py"], input=calls, capture_output=True, text=True, check=True
    )
    assert len(stand_in_gpu.calls) > 40
    assert json.loads(done.stdout) == wrong


@needs_cupy
@pytest.mark.parametrize("architecture", ["sm_75", "sm_90"])
def test_kernels_compile_with_nvrtc(architecture):
    from cupy_backends.cuda.libs import nvrtc

    try:
        program = nvrtc.createProgram(KERNELS, "kernels.cu", (), ())
    except (RuntimeError, OSError) as error:
        pytest.skip(f"NVRTC is not installed: {error}")
    nvrtc.compileProgram(program, [f"-arch={architecture}", "--ptxas-options=-v", *launching.OPTIONS])
    log = nvrtc.getProgramLog(program)
    stacks = list(map(int, re.findall(r"(\d+) bytes stack frame", log)))
    assert stacks == [0] * len(NAMES), "a card reserves the stack for all threads that it can hold, outside the budget"
    binary = nvrtc.getCUBIN(program)
    assert len(NAMES) > 20
    assert all(f".text.{name}".encode() in binary for name in NAMES)
