from pathlib import Path

import pytest
import threadpoolctl

SHARED = Path(__file__).resolve().parents[2] / "shared"
# These test the kernels on small models, which would otherwise be solved without them.
_OF_THE_KERNELS = {"engine", "inference", "on_dask", "runtime"}


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests run side by side, and the dense checks' idle BLAS threads would spin against each other."""
    with threadpoolctl.threadpool_limits(1), pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        yield


@pytest.fixture(scope="module", autouse=True)
def kernels_for_small_models(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.path.relative_to(Path(__file__).parent).parts[0] in _OF_THE_KERNELS:
            patch.setattr("sparselmm.engine.equations.dense.MOST_COLUMNS", 0)
            patch.setattr("sparselmm.linalg.sparse.bordered.WIDEST_BORDER", 0)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED / "data"


@pytest.fixture
def without_shortcut(monkeypatch):
    """Call it, and every later fit goes through the general equations."""
    return lambda: monkeypatch.setattr("sparselmm.engine.likelihood.shortcut", lambda *arguments: None)


@pytest.fixture(params=["solves", "selected-numba", "selected-cholmod"])
def route(request, monkeypatch, without_shortcut):
    """Each way to the errors of all effects at once, on each back end."""
    from sparselmm.inference.routes import cheapest
    from sparselmm.runtime import settings

    if request.param == "selected-cholmod" and not settings.has_cholmod():
        pytest.skip("scikit-sparse is not installed")
    if request.param != "solves":
        monkeypatch.setattr(cheapest, "SOLVE_ENTRIES", 0)
        monkeypatch.setattr(cheapest, "FEW_ROWS", 0)
        monkeypatch.setattr(cheapest, "_solves_cost", lambda *sizes: float("inf"))
        monkeypatch.setattr(cheapest, "closed_form_cost", lambda *sizes: float("inf"))
        without_shortcut()
        monkeypatch.setenv("SPARSELMM_BACKEND", request.param.removeprefix("selected-"))
