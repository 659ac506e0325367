import multiprocessing
import os
import signal
import types
from concurrent.futures import ThreadPoolExecutor

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import zarr

import fasjem_bio as fb
from benchmarks import spoiled
from benchmarks.common import upper
from fasjem_bio.compute.machine.cluster import ClusterRunner
from fasjem_bio.core import fit as pipeline
from tests.support import assert_same_edges

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster


@pytest.fixture
def lazy(counts, tmp_path):
    counts.write_zarr(tmp_path / "cells.zarr")
    adata = ad.AnnData(obs=counts.obs, var=counts.var)
    adata.X = ad.experimental.read_elem_lazy(zarr.open(tmp_path / "cells.zarr", mode="r")["X"], chunks=(250, -1))
    return adata


def tasks_run(client):
    return client.run_on_scheduler(
        lambda dask_scheduler: {
            entry[0].split("-")[0] for entry in dask_scheduler.transition_log if isinstance(entry[0], str)
        }
    )


@pytest.mark.parametrize("options", [{"n_top_genes": 100}, {"method": "paper", "n_edges": 50}], ids=str)
def test_chunks_are_reduced_and_groups_inverted_on_workers(cluster, counts, lazy, options):
    expected = fb.infer(counts, "cell_type", **options)
    with distributed.Client(cluster) as client:
        assert_same_edges(fb.infer(lazy, "cell_type", **options), expected)
        assert {name.lstrip("_") for name in tasks_run(client)} >= {
            "overview_chunk",
            "split_chunk",
            "correlate_group",
            "invert_group",
        }


def test_membership(cluster, counts, lazy):
    net = fb.infer(counts, "cell_type", n_top_genes=60, n_factors=1)
    expected = fb.membership(net, counts)
    with distributed.Client(cluster) as client:
        pd.testing.assert_frame_equal(fb.membership(net, lazy), expected, atol=1e-4)
        assert "_summarise_group" in tasks_run(client) or "summarise_group" in tasks_run(client)


def test_a_section(cluster):
    adata = fb.datasets.section(90, 900)
    expected = fb.infer(adata, "cell_type", inplace=False)
    adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(400, -1))
    with distributed.Client(cluster) as client:
        assert_same_edges(found := fb.infer(adata, "cell_type"), expected)
        assert {"patterns_in_group", "sum_by_group"} <= {name.lstrip("_") for name in tasks_run(client)}
    pd.testing.assert_frame_equal(found.modules(), expected.modules(), atol=1e-3)


def test_other_features_and_hidden_factors(cluster, counts):
    both, confounded = spoiled.beside_peaks(counts), spoiled.with_factors(3, n_genes=150, n_cells=[500, 500])
    expected = [fb.infer(each, "cell_type") for each in (counts, confounded)]
    both.X = pytest.importorskip("dask.array").from_array(both.X, chunks=(400, -1))
    with distributed.Client(cluster) as client:
        for adata, net in zip((both, confounded), expected, strict=True):
            assert_same_edges(fb.infer(adata, "cell_type"), net)
        assert {"fit_factors", "summarise_group"} <= {name.lstrip("_") for name in tasks_run(client)}


def test_data_in_memory_and_the_estimator(cluster, counts, gaussian):
    expected = fb.infer(counts, "cell_type"), fb.FASJEM().fit(gaussian.X, gaussian.obs["cell_type"])
    with distributed.Client(cluster):
        assert_same_edges(fb.infer(counts, "cell_type"), expected[0])
        found = fb.FASJEM().fit(gaussian.X, gaussian.obs["cell_type"])
    np.testing.assert_allclose(upper(found.precision_), upper(expected[1].precision_), atol=1e-4)


def count_pairs():
    adata = fb.datasets.shared_graphs(40, [300, 300])
    adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(200, -1))
    return len(fb.infer(adata, "cell_type").consensus())


def test_inside_tasks_that_hold_every_worker(cluster):
    expected = count_pairs()
    with distributed.Client(cluster) as client:
        task = types.FunctionType(count_pairs.__code__, {"fb": fb, "pytest": pytest})  # Workers cannot import tests.
        assert [each.result(120) for each in [client.submit(task, pure=False) for _ in range(2)]] == [expected] * 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_in_a_forked_child_of_a_process_with_a_client(cluster):
    expected = count_pairs()
    with distributed.Client(cluster):
        child = multiprocessing.get_context("fork").Process(target=lambda: os._exit(count_pairs() != expected))
        child.start()
        child.join(60)
        status = child.exitcode
        child.kill()
    assert status == 0


def test_the_window_of_jobs_follows_a_cluster_that_is_starting(monkeypatch):
    monkeypatch.setattr("fasjem_bio.compute.machine.cluster._SECONDS_BETWEEN_COUNTS", 0)
    settings = {"processes": False, "protocol": "inproc://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(0, threads_per_worker=4, **settings) as empty, distributed.Client(empty) as client:
        runner, submitted, submit = ClusterRunner(client, None, False), [], client.submit
        monkeypatch.setattr(client, "submit", lambda *job, **options: submitted.append(job) or submit(*job, **options))
        results = runner.map(abs, [(n,) for n in range(20)])
        empty.scale(1)
        client.wait_for_workers(1)
        assert (next(results), len(submitted)) == (0, 8)
        assert list(results) == list(range(1, 20))


def test_errors_come_back_from_workers(cluster):
    with distributed.Client(cluster), pytest.raises(ValueError, match="not symmetric"):
        fb.FASJEM().fit_covariances([np.array([[1, 0.5], [0, 1]])], 50)


def test_losing_a_worker_that_holds_results(cluster, counts, lazy, monkeypatch):
    expected, original, killed = fb.infer(counts, "cell_type"), pipeline.joint_threshold, []

    def kill_then_continue(*args):
        held = client.has_what()
        victim = max(held, key=lambda worker: len(held[worker]))
        killed.append(len(held[victim]))
        os.kill(client.run(os.getpid, workers=[victim])[victim], signal.SIGKILL)
        return original(*args)

    monkeypatch.setattr(pipeline, "joint_threshold", kill_then_continue)
    with distributed.Client(cluster) as client:
        assert_same_edges(fb.infer(lazy, "cell_type"), expected)
    assert killed[0] > 0


def test_a_gpu_beside_a_cluster_that_reads_the_blocks(cluster, counts, lazy, gpu):
    """Sending the GPU's backend to the workers, which cannot load it, would hang."""
    expected = fb.infer(counts, "cell_type", device="cpu")
    with distributed.Client(cluster), ThreadPoolExecutor(1) as pool:
        net = pool.submit(fb.infer, lazy, "cell_type", device=gpu).result(120)
    assert net.params["device"] == "gpu"
    assert_same_edges(net, expected)
