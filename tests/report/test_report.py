import html
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import sparselmm as slm
from tests import simulated

pytest.importorskip("matplotlib")

# The report forbids scripts, so a page around it does the looking.
OBSERVER = """<iframe src="report.html" width="420" height="800" onload="
const page = this.contentDocument;
document.getElementById('seen').textContent = JSON.stringify({
  title: page.title, text: page.body.innerText, widths: [...page.images].map(image => image.naturalWidth),
  foreign: page.querySelectorAll('script, b, link, img:not([src^=data])').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})"></iframe><pre id="seen"></pre>"""


def page_of(fit, folder, **options):
    fit.report(folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def test_in_a_browser(odd_labels, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        pytest.skip("there is no Chromium on PATH")
    page_of(odd_labels, tmp_path)
    (tmp_path / "observer.html").write_text(OBSERVER)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    command = [browser, *flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'user'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    done = subprocess.run(
        [*command, (tmp_path / "observer.html").as_uri()], capture_output=True, timeout=120, check=True
    )
    seen = json.loads(html.unescape(re.search(r'<pre id="seen">(.*)</pre>', done.stdout.decode(), re.DOTALL)[1]))
    assert seen["title"] == f"Linear mixed model with random slopes: {odd_labels.formula}"
    assert "<script>document.title=1</script>" in seen["text"] and "$^$<img src=x>" in seen["text"]
    assert seen["foreign"] == 0 and seen["overflow"] == 0
    assert len(seen["widths"]) == 8 and min(seen["widths"]) > 0


@pytest.mark.parametrize(
    ("model", "figure"),
    [
        ("trial", "Least-squares means"),
        ("areas", "Sampled areas"),
        ("animals", "Genetic trend"),
        ("registry", "Funnel"),
    ],
)
def test_the_figures_suit_the_model(model, figure, request, tmp_path):
    page = page_of(request.getfixturevalue(model), tmp_path)
    assert f'alt="{figure}' in page and "Not drawn" not in page and "Not shown" not in page
    assert slm.__version__ in page and np.__version__ in page


def test_stays_small(large, tmp_path):
    page = page_of(large, tmp_path)
    assert len(page) < 500_000 and "lowest of 20,000" in page


def test_without_matplotlib(slopes, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    page = page_of(slopes, tmp_path)
    assert "sparselmm[plot]" in page and "<img" not in page and "Coefficients" in page


def test_a_fit_with_no_rows(tmp_path):
    table = pytest.importorskip("dask.dataframe").from_pandas(simulated.slopes(60), npartitions=2)
    page = page_of(slm.lmm("y ~ time + (time | id)", table), tmp_path)
    assert 'alt="Random effects' in page and "Not drawn" in page


def test_a_fit_from_matrices(tmp_path):
    data = simulated.groups(1.0)
    Z = np.equal.outer(data["g"].to_numpy(object), np.unique(data["g"])).astype(float)
    fit = slm.from_matrices(data["y"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]]), {"g": Z})
    page = page_of(fit, tmp_path)
    assert 'alt="Residuals' in page and "Not drawn" not in page


def test_an_estimator_for_predictions_only(areas, tmp_path):
    with pytest.warns(slm.ModelWarning, match="by 'mar', not 'prasad-rao'"):
        page = page_of(areas, tmp_path, variance="prasad-rao")
    assert "mar (valid" in page and "Areas (standard errors by prasad-rao)" in page and "Not drawn" not in page


def test_an_estimator_for_fixed_effects_only(slopes, tmp_path):
    with pytest.warns(slm.ModelWarning, match="by 'mar', not 'cr0'"):
        page = page_of(slopes, tmp_path, variance="cr0")
    assert "cr0 (cluster-robust)" in page and "errors by mar" in page
