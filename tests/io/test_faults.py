"""Damage, full disks and limits end in a message, with nothing lost."""

import os
import subprocess
import sys

import anndata as ad
import h5py
import pytest
from scipy import sparse

import fasjem_bio as fb
from fasjem_bio.cli import commands, main
from fasjem_bio.io.atomic import replacing
from tests.support import assert_same_edges

DAMAGE = [
    ("indices", 99, 2_000_000_000),
    ("indices", -1, 5000),
    ("indices", 99, -3),
    ("indptr", 9, 1),
    ("indptr", 9, 10**9),
]
linux = pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's limits on a process")


def python(code, folder, **environment):
    command = [sys.executable, "-B", "-c", code]  # Under a limit on files, Python would keep cut-off bytecode.
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize(("array", "place", "value"), DAMAGE)
@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_matrix])
class TestDamagedIndices:
    @pytest.fixture
    def damaged(self, counts, form, array, place, value):
        counts.X = form(counts.X)
        getattr(counts.X, array)[place] = value
        return counts

    def test_in_memory(self, damaged, device):
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            fb.infer(damaged, "cell_type", device=device)

    def test_in_other_calls(self, damaged):
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            fb.FASJEM().fit(damaged.X, damaged.obs["cell_type"])
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            fb.partners(damaged, "G1", "cell_type")

    def test_on_disk(self, counts, form, array, place, value, tmp_path):
        counts.X = form(counts.X)
        counts.write_h5ad(path := tmp_path / "a.h5ad")
        with h5py.File(path, "r+") as file:
            file[f"X/{array}"][place] = value
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            fb.read(path)
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            fb.infer(ad.read_h5ad(path, backed="r"), "cell_type")

    def test_in_dask(self, damaged):
        dask, matrix = pytest.importorskip("dask.array"), damaged.X
        block = pytest.importorskip("dask").delayed(matrix)
        damaged.X = dask.from_delayed(block, matrix.shape, meta=type(matrix)((0, 0), dtype=matrix.dtype))
        with pytest.raises(ValueError, match="sparse matrix is damaged"):
            fb.infer(damaged, "cell_type")


@linux
def test_a_full_disk_names_the_users_folder_and_leaves_nothing(gaussian, tmp_path):
    gaussian.write_h5ad(tmp_path / "a.h5ad")
    done = python(
        "import resource, sys; from fasjem_bio.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000));"
        "sys.exit(main('infer a.h5ad --groupby cell_type --out out --quiet'.split()))",
        tmp_path,
    )
    assert (done.returncode, list((tmp_path / "out").iterdir())) == (1, [])
    assert done.stderr.strip().endswith("Make room, or write elsewhere: 'out'")


def test_the_slower_of_two_runs_replaces_nothing(gaussian, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gaussian.write_h5ad("a.h5ad")
    (tmp_path / "out").mkdir()
    monkeypatch.setattr(commands, "_members", lambda *_: (tmp_path / "out/modules.tsv").write_text("theirs") and None)
    assert main(["infer", "a.h5ad", "--groupby", "cell_type", "--out", "out"]) == 1
    assert "written by another run" in capsys.readouterr().err
    assert {each.name: each.read_text() for each in (tmp_path / "out").iterdir()} == {"modules.tsv": "theirs"}


def test_two_exports_keep_their_own_node_tables(net, tmp_path):
    asked = [("net.graphml", "A"), ("net.sif", "B"), ("net.tsv", "C")]
    for _ in range(2):
        nodes = [net.write(tmp_path / name, group)[1] for name, group in asked]
        assert [each.name for each in nodes] == ["net.nodes.tsv", "net.sif.nodes.tsv", "net.tsv.nodes.tsv"]
        assert all(f"degree_{group}" in each.read_text() for each, (_, group) in zip(nodes, asked, strict=True))


@linux
def test_a_damaged_or_full_compile_cache_is_done_without(tmp_path):
    (tmp_path / "small.py").write_text(
        "from fasjem_bio.compute.backends.compiling import kernel\n@kernel\ndef double(x): return 2 * x\n"
    )
    code, cache = (
        "import small; print(small.double(21), sum(small.double.stats.cache_hits.values()))",
        tmp_path / "cache",
    )
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100));"
    outputs = [python(each, tmp_path, NUMBA_CACHE_DIR=str(cache)).stdout for each in (full + code, code)]
    for each in cache.rglob("*.nb?"):
        each.write_bytes(each.read_bytes()[:40])
    outputs += [python(code, tmp_path, NUMBA_CACHE_DIR=str(cache)).stdout for _ in range(2)]
    assert outputs == ["42 0\n", "42 0\n", "42 0\n", "42 1\n"]


@linux
@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_budget_heeds_ulimit(tmp_path, limit, used):
    done = python(
        "import psutil, resource; from fasjem_bio.compute.machine.budget import available_memory;"
        f"resource.setrlimit(resource.{limit}, (psutil.Process().memory_info().{used} + 10**8, -1));"
        "print(available_memory())",
        tmp_path,
    )
    assert 0.8e8 < int(done.stdout) <= 1e8


def test_x_listed_as_a_layer_without_a_name(counts, monkeypatch):
    expected = fb.infer(counts, "cell_type", inplace=False)
    if None not in counts.layers:  # From version 0.13 on, anndata does this itself.
        monkeypatch.setattr(ad.AnnData, "layers", {None: counts.X})
    assert_same_edges(fb.infer(counts, "cell_type", inplace=False), expected)
    with pytest.raises(KeyError, match="Available: none"):
        fb.infer(counts, "cell_type", layer="counts")


def test_a_failed_write_replaces_none_of_the_files(tmp_path):
    (first := tmp_path / "a.tsv").write_text("old")
    with pytest.raises(OSError, match="write elsewhere"), replacing(first, tmp_path / "b.tsv") as (draft, _):
        draft.write_text("new")
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"a.tsv": "old"}
