"""Any model that is fitted answers any call, or refuses it for a true cause, before and after `save`.

The short run takes a few models that between them have every fitting function and kind of table.
`SPARSELMM_SWEEP=200` draws models 0 to 199 instead, and `SPARSELMM_SWEEP=200:400` the next ones.
"""

import inspect
import os
from pathlib import Path

import pytest

import sparselmm as slm

pytest.importorskip("dask.dataframe")
pytest.importorskip("polars")
pytest.importorskip("matplotlib").use("Agg")

from .calls import call, calls_for  # noqa: E402
from .models import FITTERS, TABLES, fit_of, new_study  # noqa: E402
from .refusals import LIMITS, Case  # noqa: E402
from .sweep import Outcome, difference, fault_in, faults_of  # noqa: E402

PLAIN = {"function": "lmm", "search": "auto", "errors": "independent", "relationship": None, "other_term": None}
WITH_REPORT = 4
SHORT_RUN = [
    (1, PLAIN | {"table": "pandas", "subject_term": "(1 | ID)", "relationship": "pedigree with groups"}),
    (2, PLAIN | {"table": "polars", "subject_term": "(1 | ID)", "relationship": "genomic", "search": "supplied"}),
    (3, PLAIN | {"table": "dask", "subject_term": "(1 | ID)", "other_term": "(1 | site)", "errors": "weights"}),
    (4, PLAIN | {"table": "registry", "subject_term": "(time | ID)"}),
    (5, {"function": "mmrm", "table": "dask", "residual": "ar1(visit | id)"}),
    (6, {"function": "clda", "table": "pandas", "residual": "cs"}),
    (7, {"function": "fay_herriot", "table": "polars", "areas": "forecast"}),
    (8, {"function": "nested_error", "table": "pandas", "areas": "survey weights"}),
    (9, {"function": "from_matrices", "relationship": "precision"}),
    (10, PLAIN | {"table": "pandas", "subject_term": "(1 | ID)", "other_term": "(1 | rater)", "search": "iterative"}),
    (11, PLAIN | {"function": "glmm", "family": "binomial", "table": "pandas", "subject_term": "(1 | ID)"}),
    (12, PLAIN | {"function": "glmm", "family": "ordinal", "subject_term": "(1 | ID)", "other_term": "(1 | rater)"}),
    (27, {"function": "lmm", "layout": "wide", "relationship": "single step", "other_term": None}),
]


def models_to_run():
    """Each model's number, its forced choices, and the methods that are left out. A report takes a second or two."""
    wanted = os.environ.get("SPARSELMM_SWEEP")
    if wanted:
        numbers = range(*map(int, wanted.split(":")))
        return [pytest.param(number, {}, (), id=f"model {number}") for number in numbers]
    return [
        pytest.param(number, forced, () if number == WITH_REPORT else ("report",), id=f"short {number}")
        for number, forced in SHORT_RUN
    ]


@pytest.mark.parametrize(("number", "forced", "omitted"), models_to_run())
def test_every_call_is_answered_or_truly_refused(number, forced, omitted, tmp_path):
    study = new_study(number, **forced)
    faults = faults_of(study, tmp_path, omitted)
    if faults:
        lines = [f"{fault.call}: {fault.cause}\n{fault.detail}" for fault in faults]
        pytest.fail("\n".join([str(study), *lines]), pytrace=False)


@pytest.fixture(scope="module")
def case():
    study = new_study(0, **PLAIN, table="pandas", subject_term="(1 | ID)")
    return Case(study, fit_of(study), call("coefficients"))


def test_the_calls_cover_every_public_member_of_a_fit(case, tmp_path):
    called = {each.name for each in calls_for(case.study, case.fit, tmp_path)}
    assert called == {name for name in dir(slm.Fit) if not name.startswith("_")} | {"validate"}


def test_the_models_cover_every_fitting_function_and_kind_of_table():
    functions = {name: getattr(slm, name) for name in slm.__all__ if inspect.isfunction(getattr(slm, name))}
    returning_fits = {name for name, function in functions.items() if function.__annotations__["return"] == "Fit"}
    assert set(FITTERS) == returning_fits - {"load"}
    assert {forced["function"] for _, forced in SHORT_RUN} == set(FITTERS)
    assert {forced.get("table") for _, forced in SHORT_RUN} >= set(TABLES)


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[3] / "docs" / "limits.md").read_text(encoding="utf-8")
    assert [limit.stated for limit in LIMITS if not limit.stated or limit.stated not in page] == []


def test_the_sweep_sees_each_kind_of_fault(case):
    table = case.fit.coefficients()
    assert fault_in(Outcome(table), case) is None
    assert "silent NaN" in fault_in(Outcome(table.assign(se=float("nan"))), case).cause
    assert "refusal" in fault_in(Outcome(refusal="Unheard of."), case).cause
    assert "refusal" in fault_in(Outcome(refusal="The model has no random terms."), case).cause  # listed, but untrue
    assert difference(Outcome(table), Outcome(table * 1.001))
    try:
        case.fit.fixef.iloc[99]
    except IndexError as error:
        assert "crash" in fault_in(Outcome(crash=error), case).cause
