"""`glmm` on a Dask table gives what it gives on the same table in memory, or refuses with the cause."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sparselmm as slm
from sparselmm.command import main

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def stays():
    rng = np.random.default_rng(5)
    n = 1500
    ward = rng.integers(90, size=n)
    hospital = ward // 3
    x = rng.normal(size=n)
    arm = rng.choice(["a", "b", "c"], n)
    slopes = rng.normal(0, 0.5, 30)[hospital]
    eta = -0.3 + (0.5 + slopes) * x + 0.4 * (arm == "b") + rng.normal(0, 0.7, 30)[hospital]
    eta += rng.normal(0, 0.6, 90)[ward]
    years = rng.uniform(0.5, 2, n)
    trials = rng.integers(1, 6, n)
    liability = eta + rng.logistic(size=n)
    events = rng.binomial(trials, 1 / (1 + np.exp(-eta)))
    table = pd.DataFrame(
        {
            "hospital": [f"H{number}" for number in hospital],
            "ward": ward,
            "x": x,
            "arm": arm,
            "diagnosis": rng.integers(20, size=n),
            "years": years,
            "died": (liability > 0).astype(int),
            "status": np.where(liability > 0, "2", "1"),
            "grade": np.array(["Grade 1", "Grade 2", "Grade 9", "Grade 10"])[np.digitize(liability, [-1, 0.5, 2])],
            "events": events,
            "trials": trials,
            "share": events / trials,
            "count": rng.poisson(years * np.exp(eta) * rng.gamma(2, 1 / 2, n)),
            "cost": np.exp(eta) * rng.gamma(3, 1 / 3, n),
        }
    )
    table.loc[::97, "x"] = np.nan
    return table


def both(formula, table, **options):
    in_memory = slm.glmm(formula, table, **options)
    return slm.glmm(formula, dd.from_pandas(table, npartitions=3, sort=False), **options), in_memory


def assert_same(left, right):
    assert_frame_equal(left, right, rtol=2e-4, atol=2e-5)


def assert_same_fits(left, right, table):
    assert left.converged and left.nobs == right.nobs
    assert left.deviance == pytest.approx(right.deviance, abs=1e-6)
    assert (left.dispersion or 0) == pytest.approx(right.dispersion or 0, rel=1e-5)
    assert_same(left.coefficients(), right.coefficients())
    assert_same(left.anova(), right.anova())
    assert_same(left.variance_components(), right.variance_components())
    assert_same(left.ranef("hospital"), right.ranef("hospital"))
    assert_same(left.predict(table.head(20)), right.predict(table.head(20)))


ONE = "x + arm + (1 | hospital)"
MODELS = {
    "sparse columns": (f"died ~ factor(diagnosis) + {ONE}", {"family": "binomial"}),
    "dense on the client": (f"grade ~ factor(diagnosis) + {ONE}", {"family": "ordinal"}),
    "two labels": (f"status ~ {ONE}", {"family": "binomial", "link": "cloglog"}),
    "trials": (f"share ~ {ONE}", {"family": "binomial", "weights": "trials"}),
    "nested": (f"cbind(events, trials - events) ~ {ONE} + (1 | hospital:ward)", {"family": "binomial"}),
    "slopes": ("count ~ x + offset(log(years)) + (x | hospital)", {"family": "poisson"}),
    "negative binomial": (f"count ~ offset(log(years)) + {ONE}", {"family": "negative_binomial"}),
    "gamma": (f"cost ~ {ONE}", {"family": "gamma", "weights": "years"}),
    "ordinal": (f"grade ~ {ONE}", {"family": "ordinal", "link": "probit"}),
    "REML": (f"died ~ {ONE}", {"family": "binomial", "method": "REML"}),
    "supplied": (f"died ~ {ONE}", {"family": "binomial", "variances": {"hospital": 0.4}}),
    "held": (f"died ~ {ONE} + (1 | ward)", {"family": "binomial", "hold": {"ward": 0.3}}),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_model_is_that_in_memory_and_is_saved(stays, name, tmp_path, monkeypatch):
    monkeypatch.setattr("sparselmm.design.build._DENSE_WORK", 0)
    if name == "sparse columns":
        monkeypatch.setattr("sparselmm.on_dask.generalised.dense_columns._FULL", 1)
    formula, options = MODELS[name]
    # Sorted by the outcome, so that a partition lacks some of its categories.
    table = stays.sort_values("grade", key=lambda grade: grade.str[6:].astype(int), ignore_index=True)
    fit, in_memory = both(formula, table, **options)
    assert bool(fit._analysis.model.sparse_width) == (name == "sparse columns")
    assert_same_fits(fit, in_memory, table)
    if options["family"] != "ordinal":
        innermost = max(fit.levels, key=fit.levels.get)
        assert_same(fit.standardized_ratios(innermost), in_memory.standardized_ratios(innermost))
    fit.save(tmp_path / "fit.slm")
    loaded = slm.load(tmp_path / "fit.slm")
    assert_same_fits(loaded, in_memory, table)
    assert str(loaded.summary()) == str(fit.summary())


@pytest.fixture(scope="module")
def pair(stays):
    """Its partitions follow the hospitals, and so are the shards."""
    table = stays.assign(hospital=stays.ward // 3).sort_values("hospital", ignore_index=True)
    return both(f"died ~ {ONE}", table, family="binomial")


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.emmeans("arm"),
        lambda fit: fit.emmeans("arm", scale="response"),
        lambda fit: fit.differences("arm"),
        lambda fit: fit.contrast({"x": 1, ("hospital", 3): 1}),
        lambda fit: fit.anova(),
        lambda fit: fit.average(data=pd.DataFrame({"x": [0, 1], "arm": "a", "hospital": [3, 4]})),
        lambda fit: fit.variance_components(limits="profile"),
        lambda fit: fit.standardized_ratios("hospital", level=0.8),
        lambda fit: fit.standardized_ratios("hospital", variance=None),
    ],
)
def test_questions_have_the_answers_of_memory(pair, ask):
    assert_same(*map(ask, pair))


def test_a_warning_about_a_shards_ratios_reaches_the_user(pair, monkeypatch):
    monkeypatch.setattr(
        "sparselmm.inference.estimators.choices._engine_variance", lambda ask: -np.ones(len(ask.question))
    )
    with pytest.warns(slm.ModelWarning, match="gave a warning.*negative"):
        assert pair[0].standardized_ratios("hospital")["se"].isna().all()


def test_aliased_columns_are_those_of_memory(stays, monkeypatch):
    monkeypatch.setattr("sparselmm.design.build._DENSE_WORK", 0)
    with pytest.warns(slm.ModelWarning, match="aliased"):
        fit, in_memory = both(f"died ~ diagnosis + factor(diagnosis) + {ONE}", stays, family="binomial")
    assert not fit._analysis.model.sparse_width and in_memory._analysis.model.sparse_width
    assert fit.aliased == in_memory.aliased
    assert_same(fit.coefficients(), in_memory.coefficients())
    assert_same(fit.predict(stays.tail(20)), in_memory.predict(stays.tail(20)))


def test_predictions_are_lazy(pair):
    fit, in_memory = pair
    lazy = fit.predict()
    assert isinstance(lazy, dd.DataFrame)
    assert_same(lazy.compute().dropna(), in_memory.predict().dropna())


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.residuals(),
        lambda fit: slm.compare(fit, fit),
        lambda fit: fit.average(),
        lambda fit: fit.standardized_ratios("hospital", variance="integrated"),
        lambda fit: fit.standardized_ratios("hospital", data=pd.DataFrame({"x": [0], "arm": "a", "hospital": 3})),
        lambda fit: fit.simulate(1),
        lambda fit: fit.check_dispersion(),
        lambda fit: fit.coefficients(variance="cr0"),
        lambda fit: fit.coefficients(variance="cr2"),
        lambda fit: fit.coefficients(variance="bootstrap", replicates=20),
        lambda fit: fit.emmeans("arm", weights="proportional"),
    ],
)
def test_what_needs_the_rows_is_refused(pair, ask):
    with pytest.raises(slm.Error, match=r"rows in one place.*compute\(\)"):
        ask(pair[0])


def test_a_cluster_fits_and_predicts(stays, tmp_path):
    """Its workers are sent the fit without the shards."""
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "dashboard_address": None, "local_directory": str(tmp_path)}
    with distributed.Client(**options) as client, dask.config.set(scheduler=client):
        fit, in_memory = both(f"died ~ {ONE}", stays, family="binomial")
        assert_same(fit.predict().compute().dropna(), in_memory.predict().dropna())
        assert_same(fit.standardized_ratios("hospital"), in_memory.standardized_ratios("hospital"))


def test_the_command_fits_a_folder(stays, tmp_path, capsys):
    for number in range(2):
        stays.iloc[number::2].to_parquet(tmp_path / f"{number}.parquet", index=False)
    assert main(["fit", str(tmp_path), f"died ~ {ONE}", "--family", "binomial", "--json"]) == 0
    in_memory = slm.glmm(f"died ~ {ONE}", stays, family="binomial")
    assert json.loads(capsys.readouterr().out)["deviance"] == pytest.approx(in_memory.deviance, abs=1e-6)


def test_counts_with_no_overdispersion_give_the_poisson_fit(stays):
    formula = f"events ~ offset(log(trials)) + {ONE}"
    with pytest.warns(slm.ModelWarning, match="theta is infinite"):
        fit = slm.glmm(formula, dd.from_pandas(stays, npartitions=2), family="negative_binomial")
    assert fit.dispersion == np.inf
    assert_same(fit.coefficients(), slm.glmm(formula, stays, family="poisson").coefficients())


def test_separation_is_refused_by_name_and_one_row_anywhere_ends_it(stays):
    table = stays.dropna().assign(died=lambda rows: rows.died * (rows.arm != "c"))
    rows = (table.arm == "c").sum()
    with pytest.raises(slm.Error, match=rf"'died' is separated: 'arm\[T.c\]' .* {rows} rows.*compute\(\)"):
        slm.glmm(f"died ~ {ONE}", dd.from_pandas(table, npartitions=3), family="binomial")
    table.loc[table.index[table.arm == "c"][-1], "died"] = 1
    fit, in_memory = both(f"died ~ {ONE}", table, family="binomial")
    assert_same(fit.coefficients(), in_memory.coefficients())


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("(1 | hospital) + (1 | diagnosis)", {}, r"crossed.*compute\(\)"),
        ("(1 | hospital) + (1 | ward) + (1 | arm)", {}, r"more than two.*compute\(\)"),
        ("(1 | gr(arm, cov=K))", {"covariances": {"K": pd.DataFrame(np.eye(3), [*"abc"], [*"abc"])}}, "related"),
        ("arm", {}, r"no random effects.*compute\(\)"),
        ("(1 | hospital)", {"approximation": "laplace"}, r"'laplace' needs the rows.*compute\(\)"),
        ("(1 | row)", {}, "each level has one row"),
        ("(1 | hospital) + (1 | copy)", {}, "not identified"),
    ],
)
def test_other_models_are_refused(stays, terms, options, cause):
    table = dd.from_pandas(stays.assign(row=stays.index, copy=stays.hospital), npartitions=2)
    with pytest.raises(slm.Error, match=cause):
        slm.glmm(f"died ~ x + {terms}", table, family="binomial", **options)


def test_three_labels_are_refused_though_no_partition_has_them_all(stays):
    table = stays.assign(status=np.where(stays.died, np.where(stays.index < 750, "dead", "died"), "alive"))
    with pytest.raises(slm.Error, match="has two labels"):
        slm.glmm(f"status ~ {ONE}", dd.from_pandas(table, npartitions=2), family="binomial")
