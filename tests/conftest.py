import gc
import shutil
import sys

import pytest

import fasjem_bio as fb
from fasjem_bio.compute.backends import gpu_state
from fasjem_bio.core.rescoring import Rescoring
from tests.support import ODD_GENES, ODD_GROUPS, strict_cupy


def pytest_collection_finish():
    gc.freeze()  # Spares the collector many walks through all that was imported.


@pytest.fixture(scope="session")
def _gaussian():
    return fb.datasets.shared_graphs(60, [400, 300, 200])


@pytest.fixture(scope="session")
def _counts():
    return fb.datasets.counts(120, [400, 300, 300], mean_count=2)


@pytest.fixture
def gaussian(_gaussian):
    return _gaussian.copy()


@pytest.fixture
def counts(_counts):
    return _counts.copy()


@pytest.fixture
def net(gaussian):
    return fb.infer(gaussian, "cell_type")


@pytest.fixture
def oddly_named(gaussian):
    """Give the odd names to the genes of the strongest edges, so that every output has them."""
    top = fb.infer(gaussian, "cell_type", inplace=False).consensus()[["source", "target"]].stack().unique()
    gaussian.var = gaussian.var.rename(index=dict(zip(top, ODD_GENES, strict=False)))
    gaussian.obs["cell_type"] = gaussian.obs["cell_type"].cat.rename_categories(ODD_GROUPS)
    fb.infer(gaussian, "cell_type")
    return gaussian


@pytest.fixture
def empty_net():
    net = fb.infer(fb.datasets.shared_graphs(60, [100, 100], edges_per_gene=0), "cell_type")
    assert net.edges().empty
    return net


@pytest.fixture
def without_rescoring(monkeypatch):
    """Solve the backward map itself, which has a plain formula."""
    monkeypatch.setattr(Rescoring, "solve", lambda self, model: self.problem.solve(self.problem.select(model), model))


@pytest.fixture
def blank_figures(monkeypatch):
    """Drawing takes most of a small report's time, so tests that look at no figure get blank ones."""
    blank = b'<svg xmlns="http://www.w3.org/2000/svg" width="400pt" height="300pt"/>'
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda self, buffer, **options: buffer.write(blank))


@pytest.fixture
def stand_in_gpu():
    if not shutil.which("g++"):
        pytest.skip("building the CUDA kernels for the host needs g++")
    backend = "fasjem_bio.compute.backends.gpu"
    with pytest.MonkeyPatch.context() as patch:
        for name, module in strict_cupy.modules().items():
            patch.setitem(sys.modules, name, module)
        patch.delitem(sys.modules, backend, raising=False)
        strict_cupy.reset()
        gpu_state.cache_clear()
        yield strict_cupy
        sys.modules.pop(backend, None)
    gpu_state.cache_clear()


def _device(request):
    if request.param == "cpu":
        return "cpu"
    if request.param == "stand-in":
        request.getfixturevalue("stand_in_gpu")
    elif gpu_state().backend is None and not gpu_state().failed:
        pytest.skip("needs a real CUDA device")
    return "gpu"


_GPUS = ["stand-in", pytest.param("hardware", marks=pytest.mark.gpu)]
gpu = pytest.fixture(_device, params=_GPUS, name="gpu")
device = pytest.fixture(_device, params=["cpu", *_GPUS], name="device")
