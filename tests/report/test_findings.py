"""Each kind of model leads with its user's result, and the numbers are right."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sparselmm as slm
from sparselmm.report.context import ReportContext
from sparselmm.report.overview import overview
from sparselmm.trials.treatment import Treatment, treatment_of
from tests import simulated


def tables(fit, thorough=False, **options):
    return {section.name: section.table for section in overview(ReportContext(fit, options, thorough)).sections}


def printed(summary, title):
    """The cells of the table whose title starts so."""
    lines = next(part for part in summary.split("\n\n") if part.startswith(title)).splitlines()
    return [re.split(r"  +", line.strip()) for line in lines[1:]]


def test_a_trial_leads_with_its_differences(trial):
    summary, expected = trial.summary(variance="kr", level=0.9), trial.differences("arm", by="visit", variance="kr")
    assert summary.startswith("Mixed model for repeated measures (MMRM)")
    titles = ["Differences of arm by visit", "Least-squares", "Type III", "Subjects", "Residual cov", "Coefficients"]
    assert sorted(titles, key=lambda title: summary.index(f"\n\n{title}")) == titles
    last = printed(summary, "Differences")[4]
    assert last[:3] == ["test", "control", "v4"]
    assert list(map(float, last[3:5])) == pytest.approx(list(expected.iloc[-1][["estimate", "se"]]), abs=1e-3)
    found, data = tables(trial), simulated.trial(60)
    assert_allclose(found["subjects"].iloc[:, 1:], [*pd.crosstab(data["visit"], data["arm"]).to_numpy(), [30, 30]])
    assert_allclose(found["residual_covariance"].iloc[:, 1:], trial.covariance("residual"))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ sex * visit + TRT01P * visit + cs(visit | id)", Treatment("TRT01P", "visit", "Placebo")),
        ("y ~ sex * visit + cs(visit | id)", Treatment("sex", "visit", "f")),
        ("y ~ drug + arm * visit + cs(visit | id)", Treatment("arm", "visit", "control")),
        ("y ~ drug + TRT01P * time + (1 | id)", None),
        ("y ~ trt * visit + (1 | id)", Treatment("trt", "visit", 0)),
        ("y ~ arm + base + (1 | id)", Treatment("arm", None, "control")),
        ("y ~ arm * time + (1 | id)", None),
        ("y ~ farm + visit + cs(visit | id)", None),
    ],
)
def test_the_treatment_and_its_reference_are_found(formula, expected):
    data = simulated.trial(60, subject_sd=1)
    third = np.array(["f", "m", "m"])[data["id"].str[1:].astype(int) % 3]
    names = data["arm"].map({"test": "Drug", "control": "Placebo"})
    data = data.assign(sex=third, farm=third, drug=third, TRT01P=names, trt=(data["arm"] == "test").astype(int))
    fit = (slm.mmrm if "cs(" in formula else slm.lmm)(formula, data)
    assert treatment_of(fit) == expected
    assert ("Differences of" in fit.summary()) == (expected is not None)


def test_a_clda_is_named_and_compared():
    data = simulated.trial(gaps=False)
    summary = slm.clda(data, outcome="y", subject="id", visit="visit", arm="arm", baseline="v1").summary()
    assert summary.startswith("Constrained longitudinal model") and printed(summary, "Differences")[-2][2] == "v4"


def test_a_serial_structure_states_its_order():
    data = simulated.trial().assign(visit=lambda rows: rows["visit"].map({"v1": 2, "v2": 4, "v3": 6, "v4": 8}))
    assert re.search(r"Order: +visit: 2, 4, 6, 8", slm.mmrm("y ~ factor(visit) + ar1(visit | id)", data).summary())


def test_breeders_get_heritabilities_the_best_animals_and_the_trend(animals):
    summary, found = animals.summary(), tables(animals, variance="gls")
    assert summary.startswith("Animal model") and "160 animals" in summary
    assert_allclose(found["heritability"]["estimate"], animals.heritability("id")["estimate"])
    assert_allclose(found["correlations"]["se"], animals.correlations("id")["se"])
    values = animals.ranef("id").query("effect == 'trait[t2]'").set_index("level")
    best = printed(summary, "Breeding values: trait[t2]")[1]
    assert best[0] == values["estimate"].idxmax()
    assert float(best[-1]) == pytest.approx(values.loc[best[0], "reliability"], abs=1e-3)
    depth = {}
    for animal, sire, dam in simulated.pedigree(size=40).itertuples(index=False):
        depth[animal] = max(depth.get(sire, -1), depth.get(dam, -1)) + 1
    youngest = [animal for animal in depth if depth[animal] == 3]
    mean = animals.contrast({("id", animal, "trait[t2]"): 1 / len(youngest) for animal in youngest}, variance="gls")
    last = found["trend"].iloc[-1]
    assert (last["cohort"], last["animals"]) == (3, len(youngest))
    assert (last["estimate"], last["se"]) == pytest.approx((values["estimate"][youngest].mean(), mean["se"].iloc[0]))


def test_a_random_regression_gets_heritabilities_along_its_covariate():
    pedigree = simulated.pedigree(size=30)
    records = simulated.animal_records(pedigree, repeats=4, slope=1.0)
    fit = slm.lmm("y ~ age + (age | gr(id, cov=A))", records, covariances={"A": slm.Pedigree(pedigree)})
    last, z = tables(fit)["heritability"].iloc[-1], np.array([1, records["age"].max()])
    genetic = z @ fit.covariance("id").to_numpy() @ z
    assert (last["age"], last["estimate"]) == pytest.approx(
        (z[1], genetic / (genetic + fit.covariance("residual").iat[0, 0]))
    )


def test_a_factor_analytic_term_shows_its_loadings():
    fit = slm.mmrm("y ~ visit + fa(visit | id, rank=1)", simulated.trial(80, subject_sd=1.5))
    assert_allclose(tables(fit)["loadings"]["explained"], fit.loadings("residual")["explained"])


def test_every_area_is_shown_with_both_cvs(areas):
    summary, data = areas.summary(), simulated.areas()
    assert summary.startswith("Fay-Herriot") and [row[0] for row in printed(summary, "Areas")[1:26]] == list(
        data["area"]
    )
    assert_allclose(tables(areas)["areas"]["direct_cv"], np.sqrt(data["variance"]) / data["y"].abs())


def test_the_direct_cv_of_sampled_units_has_a_finite_population_correction():
    units, population = simulated.units()
    fit = slm.nested_error("y ~ x", units, area="area", population=population, size="N")
    sample = units.groupby("area")["y"].agg(["mean", "sem", "size"]).reindex(population["area"])
    expected = sample["sem"] * np.sqrt(1 - sample["size"] / population["N"].to_numpy()) / sample["mean"].abs()
    assert_allclose(tables(fit)["areas"]["direct_cv"], expected)


@pytest.mark.parametrize("bar", ["|", "||"])
def test_shares_average_the_variance_of_the_rows(hospitals, bar):
    fit = slm.lmm(f"y ~ time + (time {bar} patient) + (1 | hospital)", hospitals)
    z = pd.DataFrame({"Intercept": 1.0, "time": hospitals["time"]})
    parts = [((z[g.index] @ g) * z[g.index]).sum(axis=1).mean() for g in map(fit.covariance, fit.terms)]
    parts.append(fit.covariance("residual").iloc[0, 0])
    assert_allclose(tables(fit)["standard_deviations"]["share"].dropna(), np.array(parts) / sum(parts))
    with_share = tables(fit)["standard_deviations"].dropna(subset="share")
    assert with_share["effect"].tolist() == ["(whole term)", "Intercept", ""]


def test_a_registry_gets_standard_deviations_and_its_outlier(registry):
    found, g = tables(registry, thorough=True), registry.covariance("patient").to_numpy()
    slope = found["standard_deviations"].iloc[1]
    assert (slope["sd"], slope["corr(Intercept)"]) == pytest.approx(
        (g[1, 1] ** 0.5, g[0, 1] / np.sqrt(g.diagonal().prod()))
    )
    assert list(found["outliers"]["level"]) == ["H07"]


def test_a_summary_leaves_the_errors_of_many_effects_alone(monkeypatch, animals, large):
    asked = []
    ranef = slm.Fit.ranef
    monkeypatch.setattr(slm.Fit, "ranef", lambda *given, **options: asked.append(options) or ranef(*given, **options))
    monkeypatch.setattr("sparselmm.report.context._MOST_QUICK_ERRORS", 100)
    large.summary()
    assert "without standard errors" in animals.summary() and asked == [{"base": None, "variance": None}]


def test_monte_carlo_errors_are_stated(registry, monkeypatch):
    assert "Solver:    direct" in registry.summary() and "Monte Carlo" not in registry.summary()
    errors = pd.Series({"deviance": 0.31, "hospital: var(Intercept)": 0.004})
    monkeypatch.setattr(slm.Fit, "sampling_error", errors)
    assert "0.31 in the deviance, 0.004 in hospital: var(Intercept)" in " ".join(registry.summary().split())


def test_sampled_errors_of_a_table_are_stated(animals):
    worst = max(
        animals.ranef("id", exact=False).attrs["sampling_error"],
        animals.coefficients(exact=False).attrs["sampling_error"],
    )
    stated = re.search(r"Monte Carlo errors of at most ([\d.e-]+)%", animals.summary(exact=False))
    assert worst > 0 and float(stated[1]) >= 0.95 * 100 * worst and "Monte Carlo" not in animals.summary()


def test_decimal_points_line_up(slopes):
    lines = next(part for part in slopes.summary().split("\n\n") if part.startswith("Coefficients")).splitlines()[2:]
    assert len({tuple(found.start() for found in re.finditer(r"(?<=\d)\.", line)) for line in lines}) == 1


def test_the_data_are_named(tmp_path):
    simulated.groups(1.0).to_csv(tmp_path / "schools.csv", index=False)
    assert "Data:      schools.csv" in slm.lmm("y ~ x + (1 | g)", tmp_path / "schools.csv").summary()
