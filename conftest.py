"""Settings for the tests and for the examples in docstrings."""

import os

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("FASJEM_BIO_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setenv("FASJEM_BIO_OFFLINE", "1")
    yield
    plt.close("all")
