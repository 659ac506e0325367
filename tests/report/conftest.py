import shutil

import numpy as np
import pytest

import fasjem_bio as fb

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def open_report(browser, tmp_path, request):
    """Open a report offline, and fail on any script error, dialog or request."""
    problems = []
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda what: problems.append(what))
        local = ("file:", "data:", "blob:")
        page.on("request", lambda asked: asked.url.startswith(local) or problems.append(asked))

        def open_report(net, figures=False, **options):
            if not figures:
                request.getfixturevalue("blank_figures")
            page.goto(fb.write_report(net, tmp_path / "report.html", **options).as_uri())
            return page

        yield open_report
    assert not problems


@pytest.fixture(scope="session")
def study():
    """Simulated donors, in whom the treatment doubles the first programme, and all that a report can take."""
    adata = fb.datasets.donors(100, [8, 8], n_changed=0, n_groups=3)
    treated = (adata.obs["condition"] == "treated").to_numpy()
    adata.X = adata.X.multiply(np.where(treated[:, None] & (np.arange(100) < 6), 2, 1)).tocsr()
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories(["Mono", "ProMono", "CD4 T"])
    adata.var_names = ["MPO", "G1", "G2", "G3", "G4", "G5", "TMPO", *adata.var_names[7:-2], "RPL13", "Unchosen"]
    net = fb.infer(adata, "cell_type", covariates="sample", mask_var=np.arange(100) < 99, exclude="ribosomal")
    first = list(adata.var_names[:6])
    return net, {
        "comparison": fb.compare(adata, "cell_type", condition="condition", sample="sample", reference="control"),
        "modules": fb.membership(net, adata),
        "gene_sets": {"granules": first, "other": net.genes[50:]},
        "regulons": {"CEBPA": first, "PAX5": net.genes[60:]},
    }
