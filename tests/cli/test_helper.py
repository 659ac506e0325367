import multiprocessing
import subprocess
import sys

import pytest

from fasjem_bio.cli import helper, main

# The command forks before any thread exists, which pytest cannot offer.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def test_the_command_writes_the_same_report_with_a_second_process(gaussian, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gaussian.write_h5ad("cells.h5ad")
    command = ["infer", "cells.h5ad", "--groupby", "cell_type", "--n-jobs", "2", "--quiet", "--out"]
    says_who_drew = "import sys, atexit; atexit.register(lambda: print('matplotlib.pyplot' in sys.modules))"
    code = f"{says_who_drew}; from fasjem_bio.cli import program; program()"
    done = subprocess.run([sys.executable, "-c", code, *command, "helped"], check=True, capture_output=True, text=True)
    assert (done.stdout.split()[-1], done.stderr) == ("False", "")
    assert main([*command, "alone"]) == 0
    helped, alone = ((tmp_path / each / "report.html").read_text() for each in ("helped", "alone"))
    assert helped.count("data:image/svg") == alone.count("data:image/svg") > 3
    assert helped == alone


@pytest.mark.parametrize("wanted", [False, True])
def test_a_helper_that_is_absent_or_killed_leaves_the_drawing_to_the_command(net, wanted):
    before = set(multiprocessing.active_children())
    with helper.helper(wanted=wanted) as order:
        started = set(multiprocessing.active_children()) - before
        assert len(started) == wanted
        for process in started:
            process.kill()
            process.join()
        assert order(net)() is None
