import gc
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fasjem_bio as fb
from benchmarks import spoiled
from fasjem_bio.compute.backends import choose_backend
from fasjem_bio.compute.backends.threads import blas_limit
from fasjem_bio.compute.machine import Resources, Runner
from fasjem_bio.compute.machine.store import SpillStore
from tests.support import assert_same_edges, peak_bytes


def blas_threads():
    return max(each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas")


@pytest.fixture
def runner():
    return Runner(SpillStore(choose_backend("cpu"), 0), False, 3, 3)


def test_overlapping_limits_restore_the_threads():
    with threadpool_limits(2):
        first, second = blas_limit(1), blas_limit(1)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == 1
        second.__exit__(None, None, None)
        assert blas_threads() == 2


@pytest.mark.parametrize("progress", [False, True])
def test_a_pass_that_is_given_up_releases_its_threads_at_once(progress):
    """Values are first scanned as if they were counts, until a chunk shows otherwise."""
    adata = fb.datasets.counts(300, [1500] * 3)
    adata.X = adata.X.astype(np.float32).log1p()
    gc.disable()
    try:
        with threadpool_limits(2):
            fb.infer(adata, "cell_type", memory="40MB", progress=progress)
            assert blas_threads() == 2
    finally:
        gc.enable()


def test_jobs_run_side_by_side_and_keep_their_order(runner):
    together = threading.Barrier(3, timeout=30)

    def job(number):
        together.wait()
        return (np.full(5, number),)

    assert [each[0][0] for each in runner.map(job, [(n,) for n in range(9)])] == list(range(9))
    kept = runner.keep(job, [(n,) for n in range(9)], parts=1, costs=np.linspace(1, 1.1, 9))
    assert [runner.fetch(handle)[0] for (handle,) in kept] == list(range(9))


def test_a_job_that_outweighs_the_rest_runs_alone(runner):
    kept = runner.keep(lambda: (threading.current_thread(),), [()] * 4, parts=1, costs=[1, 20, 1, 1])
    assert [thread is threading.main_thread() for (thread,) in kept] == [False, True, False, False]


def test_a_failed_job_stops_the_others_and_restores_the_threads(runner):
    with threadpool_limits(2):
        with pytest.raises(ZeroDivisionError):
            runner.keep(lambda n: (1 / n,), [(n,) for n in range(50)], parts=1)
        assert blas_threads() == 2


@pytest.mark.parametrize("memory", [None, "80MB"])
@pytest.mark.parametrize(
    "simulate", [lambda: fb.datasets.counts(300, [900] * 6), lambda: spoiled.with_factors(3, n_genes=150)]
)
def test_any_number_of_threads_gives_the_same_edges(simulate, memory, monkeypatch):
    adata = simulate()
    expected = fb.infer(adata, "cell_type", n_jobs=1)
    monkeypatch.setattr(Resources, "n_threads", lambda self: 4)
    assert_same_edges(fb.infer(adata, "cell_type", memory=memory), expected)


def test_threads_stay_within_the_memory_bound(monkeypatch):
    adata = fb.datasets.shared_graphs(1000, [100] * 30, shared=1)
    fb.infer(adata[:200].copy(), "cell_type")  # Compiling is not the subject.
    monkeypatch.setattr(Resources, "n_threads", lambda self: 8)
    assert peak_bytes(lambda: fb.infer(adata, "cell_type", memory="80MB"))[1] < 80e6
